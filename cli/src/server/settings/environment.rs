//! Settings from `TERCET_` variables.
//!
//! Unknown ones are left alone: clients have their own, and Kubernetes makes some for any service
//! that is named `tercet`.

use std::ffi::{OsStr, OsString};

use anyhow::{Context, Result, bail, ensure};
use clap::{Arg, Command};

use super::{Setting, flags, value};

pub(super) fn variable(flag_name: &str) -> String {
    format!("TERCET_{}", flag_name.to_uppercase().replace('-', "_"))
}

/// An empty value is often a script's slip, and to skip it could leave a store without its token.
pub(super) fn get(name: &str) -> Result<Option<OsString>> {
    let text = std::env::var_os(name);
    ensure!(text != Some(OsString::new()), "{name} is empty: give it a value, or unset it");
    Ok(text)
}

pub(super) fn read(server: &Command) -> Result<Vec<Setting<'_>>> {
    let mut settings = Vec::new();
    for (flag_name, flag) in flags(server) {
        let name = variable(flag_name);
        if let Some(text) = get(&name)? {
            let words = words(flag, &text).with_context(|| name.clone())?;
            settings.push(Setting { flag, name, words });
        }
    }
    Ok(settings)
}

fn words(flag: &Arg, text: &OsStr) -> Result<Vec<OsString>> {
    if !value::is_switch(flag) {
        return Ok(vec![value::word(flag, text)?]);
    }
    match text.to_ascii_lowercase().to_str() {
        Some("true" | "1") => Ok(value::switch(flag, true)),
        Some("false" | "0") => Ok(value::switch(flag, false)),
        _ => bail!("expected true or false"),
    }
}
