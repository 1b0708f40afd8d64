//! Settings from a TOML file. No message quotes a line, since it might hold a secret.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Arg, ArgAction, Command};
use toml::{Table, Value};

use super::value::{self, gives};
use super::{SERVERS, Setting, flags, is_secret, server};
use crate::discreet;

const MAX_BYTES: u64 = 1 << 20;

/// Reads the settings of the server at `path` under `root`.
pub(super) fn read<'a>(file: &Path, root: &'a Command, path: &str) -> Result<Vec<Setting<'a>>> {
    let (table, shown) = (parse(file)?, file.display());
    let folder = file.parent().unwrap_or(Path::new(""));
    let mut settings: Vec<Setting> = Vec::new();
    for (name, value) in table {
        let Some(flag) = find(root, path, &name) else {
            bail!("{shown}: unknown key `{}`: {}", name.escape_debug(), advice(root, path, &name));
        };
        ensure!(settings.iter().all(|other| other.flag != flag), "{shown}: `{name}` is set twice");
        let words = words(flag, &value, folder).with_context(|| format!("{shown}: `{name}`"))?;
        settings.push(Setting { flag, name, words });
    }
    Ok(settings)
}

fn parse(file: &Path) -> Result<Table> {
    let (mut text, shown) = (String::new(), file.display());
    let read = File::open(file).and_then(|file| file.take(MAX_BYTES + 1).read_to_string(&mut text));
    let bytes =
        read.with_context(|| format!("cannot read the settings in {}", discreet::file(file)))?;
    ensure!(bytes as u64 <= MAX_BYTES, "{shown} is over 1 MiB, so it is not a file of settings");
    text.parse().map_err(|error: toml::de::Error| {
        let before = text.bytes().take(error.span().map_or(0, |span| span.start));
        let line = before.filter(|&byte| byte == b'\n').count() + 1;
        anyhow!("{shown}:{line}: not valid TOML: {}", error.message().replace('\n', ", "))
    })
}

fn find<'a>(root: &'a Command, path: &str, key: &str) -> Option<&'a Arg> {
    let wanted = key.replace('_', "-");
    flags(server(root, path)?).find(|(name, _)| *name == wanted).map(|(_, flag)| flag)
}

fn advice(root: &Command, path: &str, key: &str) -> String {
    match SERVERS.into_iter().find(|other| find(root, other, key).is_some()) {
        Some(other) => format!("it is for `tercet {other}`, not `tercet {path}`"),
        None => format!("the keys are the flags in `tercet {path} --help`, with no tables"),
    }
}

fn words(flag: &Arg, value: &Value, folder: &Path) -> Result<Vec<OsString>> {
    let is_list = matches!(flag.get_action(), ArgAction::Append);
    let word = |one| value::word(flag, &text(flag, one, folder)?);
    match value {
        Value::Boolean(is_on) if value::is_switch(flag) => Ok(value::switch(flag, *is_on)),
        _ if value::is_switch(flag) => bail!("expected true or false, not {}", kind(value)),
        Value::Array(all) if is_list => all.iter().map(word).collect(),
        one => Ok(vec![word(one)?]),
    }
}

/// One value as it would be typed.
fn text(flag: &Arg, value: &Value, folder: &Path) -> Result<OsString> {
    let is_whole =
        [gives::<u16>, gives::<u32>, gives::<u64>, gives::<usize>].iter().any(|is| is(flag));
    let is_number = is_whole || gives::<f64>(flag);
    let is_text = is_secret(flag) || value::is_path(flag) || gives::<String>(flag);
    Ok(match value {
        Value::String(path) if value::is_path(flag) && !path.is_empty() => folder.join(path).into(),
        Value::String(text) if !is_number => text.into(),
        // Any other type, such as a duration, has a parser that says what it takes.
        Value::Integer(number) if !is_text => number.to_string().into(),
        Value::Float(number) if !is_text && !is_whole => number.to_string().into(),
        Value::Boolean(is_on) if gives::<bool>(flag) => is_on.to_string().into(),
        _ if is_whole => bail!("expected a whole number, not {}", kind(value)),
        _ if is_number => bail!("expected a number, not {}", kind(value)),
        _ => bail!("expected a string, not {}", kind(value)),
    })
}

fn kind(value: &Value) -> &'static str {
    match value {
        Value::String(_) => "a string",
        Value::Integer(_) => "an integer",
        Value::Float(_) => "a float",
        Value::Boolean(_) => "a boolean",
        Value::Datetime(_) => "a date",
        Value::Array(_) => "an array",
        Value::Table(_) => "a table",
    }
}
