//! Messages about arguments that may be a secret in the wrong place, such as a key given in the place
//! of its file's name.

use std::ffi::OsStr;
use std::path::Path;

use clap::error::{ContextKind, ErrorKind};

/// No key or token ends in one of these.
const EXTENSIONS: [&str; 7] = ["pem", "key", "crt", "cer", "toml", "txt", "tokens"];

/// A path to show in an error, if it is surely a file's name.
pub fn file(path: &Path) -> String {
    let shown = path.display().to_string();
    let extension = path.extension().and_then(OsStr::to_str);
    let is_name = extension.is_some_and(|it| EXTENSIONS.contains(&it)) && !shown.contains('\n');
    if is_name || path.exists() {
        return shown;
    }
    "[hidden: this takes a file's name, and may have been given a secret]".into()
}

/// Keeps clap from quoting a PEM block, which it takes for a flag, or any stray word after a server's
/// command, which may be a token that has lost its flag.
pub fn usage_error(error: clap::Error, is_server: bool) -> clap::Error {
    let word = error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
    let is_stray = is_server && !word.starts_with('-');
    if error.kind() != ErrorKind::UnknownArgument || !(is_stray || word.contains("-----")) {
        return error;
    }
    let message = "unexpected argument, which is not shown in case it is a secret\n\
        Each value follows its flag, and a key or a certificate is given by its file's name.\n";
    clap::Error::raw(ErrorKind::UnknownArgument, message)
}
