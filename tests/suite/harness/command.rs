//! Commands that run to their end.

use std::process::{ExitStatus, Stdio};

use tokio::process::Command;

use super::soon;

#[derive(Debug)]
#[must_use]
pub struct Output {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

pub async fn run(command: &mut Command) -> Output {
    let what = format!("{:?} ends", command.as_std());
    let output = command.stdout(Stdio::piped()).stderr(Stdio::piped()).output();
    soon(&what, output).await.unwrap_or_else(|error| panic!("{command:?}: {error}")).into()
}

impl From<std::process::Output> for Output {
    fn from(output: std::process::Output) -> Self {
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { status: output.status, stdout: text(output.stdout), stderr: text(output.stderr) }
    }
}

impl Output {
    /// Requires success, and returns standard output.
    #[track_caller]
    pub fn succeeded(self) -> String {
        assert!(self.status.success(), "{}:\n{}", self.status, self.stderr);
        self.stdout
    }

    /// Requires an orderly failure that prints no data and says each of `phrases`.
    #[track_caller]
    pub fn failed_saying(self, phrases: &[&str]) -> String {
        assert!(self.status.code().is_some_and(|code| code != 0), "{self:?}");
        assert!(self.stdout.is_empty() && !self.stderr.contains("panicked"), "{self:?}");
        for phrase in phrases {
            assert!(self.stderr.contains(phrase), "{phrase:?} is not in:\n{}", self.stderr);
        }
        self.stderr
    }
}
