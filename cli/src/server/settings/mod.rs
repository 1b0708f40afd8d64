//! A server's settings: a TOML file, the environment and flags, in rising precedence.
//!
//! There is no list of settings. Each flag that clap knows has a key and a variable named after it.
//! What those give is checked by the flag's own parser and then added to the command line, so clap
//! sees one set of flags and applies its rules to it. A flag that hides its variable's value is a
//! secret, which no message shows.
//!
//! `file` and `environment` read the two sources, `value` checks what they hold, and `children`
//! passes the result on from `cluster up`.

mod children;
mod environment;
mod file;
mod value;

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
pub use children::{Given, variables};
use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Command, CommandFactory};

use crate::discreet;

/// The commands that take settings, with their words as they are typed.
const SERVERS: [&str; 4] = ["serve", "node", "router", "cluster up"];
const CONFIG: &str = "config";
const CONFIG_VARIABLE: &str = "TERCET_CONFIG";
const CONFIG_HELP: &str = "A TOML file of settings [env: TERCET_CONFIG]";
const HELP: &str = "\
Each flag is also a variable and a key: --cache-mb is TERCET_CACHE_MB, and cache_mb in the file of \
--config. Flags override variables, and variables override the file.";

/// What one source says of one flag.
struct Setting<'a> {
    flag: &'a Arg,
    /// Its name in that source.
    name: String,
    /// What to add to the command line. Nothing, for a switch that is off or an empty list.
    words: Vec<OsString>,
}

/// The whole command line's grammar.
pub fn command() -> Command {
    SERVERS.into_iter().fold(crate::Cli::command(), with_config)
}

fn with_config(command: Command, path: &str) -> Command {
    if !path.is_empty() {
        let (first, rest) = path.split_once(' ').unwrap_or((path, ""));
        return command.mut_subcommand(first, |command| with_config(command, rest));
    }
    let config = Arg::new(CONFIG).long(CONFIG).value_name("FILE").help(CONFIG_HELP);
    let config = config.value_parser(clap::value_parser!(PathBuf)).help_heading(None);
    command.arg(config.display_order(0)).after_help(HELP)
}

fn server<'a>(root: &'a Command, path: &str) -> Option<&'a Command> {
    path.split(' ').try_fold(root, |command, name| command.find_subcommand(name))
}

fn server_matches<'a>(root: &'a ArgMatches, path: &str) -> Option<&'a ArgMatches> {
    path.split(' ').try_fold(root, |matches, name| matches.subcommand_matches(name))
}

/// A server's own flags, each with its name. The command must not have been built, since that adds
/// `--help` and the clients' flags.
fn flags(server: &Command) -> impl Iterator<Item = (&str, &Arg)> {
    let named = server.get_arguments().filter_map(|flag| Some((flag.get_long()?, flag)));
    named.filter(|(name, _)| *name != CONFIG)
}

fn is_secret(flag: &Arg) -> bool {
    flag.is_hide_env_values_set()
}

fn is_on_command_line(flag: &Arg, matches: &ArgMatches) -> bool {
    matches.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine)
}

/// Parses this process's arguments, with a server's settings. As in clap, a mistake on the command
/// line ends the process.
pub fn matches() -> Result<ArgMatches> {
    let mut words: Vec<OsString> = std::env::args_os().collect();
    let (root, mut is_server) = (command(), false);
    // A required flag may be missing as yet. Any other mistake is met again below.
    if let Ok(typed) = root.clone().ignore_errors(true).try_get_matches_from(&words) {
        for path in SERVERS {
            if let Some(typed) = server_matches(&typed, path) {
                is_server = true;
                let end = words.iter().position(|word| word == "--").unwrap_or(words.len());
                words.splice(end..end, untyped(&root, path, typed)?);
            }
        }
    }
    let matches = root.try_get_matches_from(words);
    Ok(matches.unwrap_or_else(|error| discreet::usage_error(error, is_server).exit()))
}

/// The flags that the environment and the file add to those that were typed.
fn untyped(root: &Command, path: &str, typed: &ArgMatches) -> Result<Vec<OsString>> {
    let server = server(root, path).context("there is no such command")?;
    let mut sources = vec![("the environment".into(), environment::read(server)?)];
    let named = environment::get(CONFIG_VARIABLE)?.map(PathBuf::from);
    if let Some(file) = typed.get_one::<PathBuf>(CONFIG).cloned().or(named) {
        sources.push((file.display().to_string(), file::read(&file, root, path)?));
    }
    let conflicts = |one: &Arg, other: &Arg| {
        server.get_arg_conflicts_with(one).contains(&other)
            || server.get_arg_conflicts_with(other).contains(&one)
    };

    let typed = flags(server).map(|(_, flag)| flag).filter(|flag| is_on_command_line(flag, typed));
    // Each flag that a higher source has decided, and whether it is in use.
    let mut decided: Vec<(&Arg, bool)> = typed.map(|flag| (flag, true)).collect();
    let mut words = Vec::new();
    for (source, mut settings) in sources {
        // So `--join` overrides a file's `peers`, which it would otherwise clash with.
        settings.retain(|Setting { flag, .. }| {
            !decided.iter().any(|(higher, used)| higher == flag || *used && conflicts(higher, flag))
        });
        let used = || settings.iter().filter(|setting| !setting.words.is_empty());
        for (one, other) in used().flat_map(|one| used().map(move |other| (one, other))) {
            ensure!(
                one.flag == other.flag || !conflicts(one.flag, other.flag),
                "{source}: `{}` cannot be used with `{}`",
                one.name,
                other.name
            );
        }
        for setting in settings {
            decided.push((setting.flag, !setting.words.is_empty()));
            words.extend(setting.words);
        }
    }
    Ok(words)
}
