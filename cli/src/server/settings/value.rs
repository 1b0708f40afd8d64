//! Turns one value into a word of the command line, once its flag's parser has taken it.

use std::any::TypeId;
use std::error::Error as _;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::{Arg, Command};

use super::is_secret;

pub(super) fn is_switch(flag: &Arg) -> bool {
    !flag.get_action().takes_values()
}

pub(super) fn gives<T: 'static>(flag: &Arg) -> bool {
    flag.get_value_parser().type_id() == TypeId::of::<T>()
}

pub(super) fn is_path(flag: &Arg) -> bool {
    gives::<PathBuf>(flag)
}

fn spelling(flag: &Arg) -> OsString {
    format!("--{}", flag.get_long().unwrap_or_default()).into()
}

pub(super) fn switch(flag: &Arg, is_on: bool) -> Vec<OsString> {
    is_on.then(|| spelling(flag)).into_iter().collect()
}

/// `--flag=value`, in which no value can be taken for another flag.
pub(super) fn word(flag: &Arg, value: &OsStr) -> Result<OsString> {
    let mut word = spelling(flag);
    word.extend([OsStr::new("="), value]);
    // A copy without the flag's ties to others, which are judged once all are known.
    let alone = Arg::new("value")
        .long(flag.get_long().unwrap_or_default().to_owned())
        .value_parser(flag.get_value_parser().clone())
        .value_delimiter(flag.get_value_delimiter())
        .ignore_case(flag.is_ignore_case_set());
    match Command::new("tercet").no_binary_name(true).arg(alone).try_get_matches_from([&word]) {
        Ok(_) => Ok(word),
        Err(error) => Err(anyhow!(explain(flag, value, &error))),
    }
}

/// Not clap's own message, which quotes the value.
fn explain(flag: &Arg, value: &OsStr, error: &clap::Error) -> String {
    let choices = flag.get_possible_values();
    let choices: Vec<_> = choices.iter().map(|choice| choice.get_name()).collect();
    let is_discreet = |cause: &String| {
        !is_secret(flag) || value.is_empty() || !cause.contains(&*value.to_string_lossy())
    };
    match error.source().map(ToString::to_string).filter(is_discreet) {
        Some(cause) => cause,
        None if !choices.is_empty() => format!("expected one of {}", choices.join(", ")),
        None if value.is_empty() => "it must not be empty".into(),
        None => "the value is not valid".into(),
    }
}
