//! Passes the settings of `cluster up` on to its children, as flags, so that their commands in
//! `cluster.json` need no file and no environment.

use std::ffi::OsString;

use anyhow::{Context, Result, anyhow};
use clap::ArgMatches;

use super::{
    CONFIG_VARIABLE, SERVERS, command, environment, flags, is_on_command_line, is_secret, server,
    server_matches, value,
};

const PARENT: &str = "cluster up";

/// The flags that `cluster up` was given, from any source.
#[derive(Default)]
pub struct Given(ArgMatches);

impl Given {
    pub fn of(matches: &ArgMatches) -> Self {
        Self(server_matches(matches, PARENT).cloned().unwrap_or_default())
    }

    /// What to add to a child's command, which starts with the program and the role: each given flag
    /// that the child takes too, but for secrets and those that the command already has.
    pub fn passed_on(&self, child_command: &[String]) -> Result<Vec<String>> {
        let root = command();
        let child = child_command.get(1).and_then(|role| server(&root, role));
        let (parent, child) = server(&root, PARENT).zip(child).context("there is no such role")?;
        let mut words = Vec::new();
        for (name, flag) in flags(parent) {
            let spelling = format!("--{name}");
            let is_wanted = flags(child).any(|(other, _)| other == name)
                && !child_command.iter().any(|word| word.split('=').next() == Some(&spelling));
            if !is_wanted || is_secret(flag) || !is_on_command_line(flag, &self.0) {
                continue;
            }
            if value::is_switch(flag) {
                words.push(spelling);
                continue;
            }
            for text in self.0.get_raw(flag.get_id().as_str()).into_iter().flatten() {
                let text: OsString = if value::is_path(flag) {
                    std::path::absolute(text)?.into()
                } else {
                    text.into()
                };
                let text = text.into_string();
                match text.map_err(|_| anyhow!("{spelling} is not UTF-8, as cluster.json needs"))? {
                    text if text.starts_with('-') => words.push(format!("{spelling}={text}")),
                    text => words.extend([spelling.clone(), text]),
                }
            }
        }
        Ok(words)
    }
}

/// Every variable that a server reads as a setting. A child must see none of its parent's.
pub fn variables() -> Vec<String> {
    let root = command();
    let all = SERVERS.into_iter().filter_map(|path| server(&root, path)).flat_map(flags);
    all.map(|(name, _)| environment::variable(name)).chain([CONFIG_VARIABLE.into()]).collect()
}
