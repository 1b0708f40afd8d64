//! The programs that tests run, each brought up to date on first use.

use std::io::{self, Write};
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;
use std::{env, thread};

/// Says that a test cannot run on this machine. `eprintln!` would be shown only if it failed.
pub fn skip(reason: &str) {
    _ = writeln!(
        io::stderr(),
        "SKIPPED {}: {reason}",
        thread::current().name().unwrap_or_default()
    );
}

/// The root of the checkout.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The binary under test: `TERCET_TEST_BINARY`, or else a fresh build of this checkout.
pub fn tercet() -> &'static str {
    static PATH: LazyLock<String> =
        LazyLock::new(|| env::var("TERCET_TEST_BINARY").unwrap_or_else(|_| build_tercet()));
    &PATH
}

/// A Python with the packages of `ops/requirements/test.txt`.
pub fn python() -> &'static str {
    static PATH: LazyLock<String> = LazyLock::new(|| {
        let mut venv = Command::new(repository().join("ops/venv"));
        stdout_of(venv.args(["test", "sh", "-c", "command -v python"])).trim().to_owned()
    });
    &PATH
}

/// Cargo cannot make a test depend on another package's binary, so the test asks for it.
fn build_tercet() -> String {
    let mut cargo = Command::new(env!("CARGO"));
    // Naming a test target selects the features that `cargo test` did, so nothing builds twice.
    cargo.args(["build", "--locked", "--bin", "tercet", "--test", "suite"]);
    cargo.arg("--message-format=json-render-diagnostics");
    if !cfg!(debug_assertions) {
        cargo.arg("--release");
    }
    // Cargo sets these for a running test. Build scripts that watch them would run again.
    for (name, _) in env::vars_os() {
        let is = |prefix| name.to_string_lossy().starts_with(prefix);
        if is("CARGO_PKG_") || is("CARGO_MANIFEST_") || is("OUT_DIR") {
            cargo.env_remove(name);
        }
    }
    let executable = |line: &str| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        let path = message["executable"].as_str()?;
        (message["target"]["name"] == "tercet").then(|| path.to_owned())
    };
    stdout_of(&mut cargo).lines().find_map(executable).expect("cargo built no tercet")
}

fn stdout_of(command: &mut Command) -> String {
    let output = command.current_dir(repository()).output().unwrap();
    let messages = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} failed:\n{messages}");
    String::from_utf8(output.stdout).unwrap()
}
