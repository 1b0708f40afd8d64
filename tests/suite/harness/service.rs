//! A long-running process that can be signalled, killed and started again.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::sync::Arc;

use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::process::Child;

use super::{Output, Sandbox, run, soon};

/// A command, and the process that last ran it. Dropping it kills the process.
pub struct Service {
    pub command: Vec<String>,
    name: String,
    process: Process,
    sandbox: Arc<Sandbox>,
}

struct Process {
    pid: u32,
    /// Unlike a pid, this never comes to mean another process.
    handle: AsyncFd<OwnedFd>,
    /// Absent if another process started it.
    child: Option<Child>,
}

impl Service {
    /// Runs a command, with its output appended to `NAME.log`.
    pub fn start(sandbox: &Arc<Sandbox>, name: &str, command: &[impl ToString]) -> Self {
        let command: Vec<_> = command.iter().map(ToString::to_string).collect();
        let log = File::options().create(true).append(true).open(log_path(sandbox, name)).unwrap();
        let mut program = sandbox.command(&command[0]);
        program.args(&command[1..]).stdout(log.try_clone().unwrap()).stderr(log);
        let child = program.spawn().unwrap();
        let mut service = Self::adopt(sandbox, name, command, child.id().unwrap());
        service.process.child = Some(child);
        service
    }

    /// Takes charge of a process that `cluster up` started.
    pub fn adopt(sandbox: &Arc<Sandbox>, name: &str, command: Vec<String>, pid: u32) -> Self {
        let handle = pidfd_open(Pid::from_raw(pid as i32).unwrap(), PidfdFlags::empty());
        let handle = handle.unwrap_or_else(|error| panic!("{name} is already gone: {error}"));
        // SAFETY: an `OwnedFd` stays open, and the same, for as long as the `AsyncFd` owns it.
        let handle =
            unsafe { AsyncFd::register_with_interest(handle, Interest::READABLE) }.unwrap();
        let process = Process { pid, handle, child: None };
        Self { command, name: name.into(), process, sandbox: sandbox.clone() }
    }

    /// Runs the command once more, expecting it to end by itself.
    pub async fn run_again(&self) -> Output {
        run(self.sandbox.command(&self.command[0]).args(&self.command[1..])).await
    }

    /// Runs the command again. Its last process must have ended.
    pub fn restart(&mut self) {
        *self = Self::start(&self.sandbox, &self.name, &self.command);
    }

    pub fn pid(&self) -> u32 {
        self.process.pid
    }

    /// The value that the command gives an option.
    pub fn option(&self, name: &str) -> Option<&str> {
        let position = self.command.iter().position(|word| word == name)?;
        self.command.get(position + 1).map(String::as_str)
    }

    /// Gives an option another value for the next start, if the command has that option.
    pub fn change_option(&mut self, name: &str, value: &str) {
        if let Some(position) = self.command.iter().position(|word| word == name) {
            self.command[position + 1] = value.into();
        }
    }

    pub fn log(&self) -> String {
        fs::read_to_string(log_path(&self.sandbox, &self.name)).unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        // It fails only if the process has ended.
        _ = pidfd_send_signal(self.process.handle.get_ref(), signal);
    }

    /// `kill -9`. Returns once the process has let go of its files and ports.
    pub async fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.ended().await;
    }

    /// Sends SIGTERM, and requires a successful exit.
    pub async fn terminate(&mut self) {
        self.signal(Signal::TERM);
        let status = self.ended().await;
        assert!(status.is_none_or(|status| status.success()), "{}: {status:?}", self.name);
    }

    /// Waits for the process to end. Only its parent learns the status.
    pub async fn ended(&mut self) -> Option<ExitStatus> {
        let ended = soon(&format!("{} ends", self.name), self.process.handle.readable()).await;
        ended.unwrap().retain_ready();
        // A node's port was chosen by `cluster up`, and nothing else holds it until the restart.
        if let Some(address) = self.option("--listen") {
            _ = self.sandbox.reserve(address.parse::<SocketAddr>().unwrap());
        }
        Some(self.process.child.as_mut()?.wait().await.unwrap())
    }

    /// How a process that the harness started has ended, if it has.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.process.child.as_mut().and_then(|child| child.try_wait().unwrap())
    }

    /// Fails the test if a process that the harness started has ended.
    pub fn assert_running(&mut self) {
        assert_eq!(self.exit_status(), None, "{} has ended", self.name);
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
    }
}

fn log_path(sandbox: &Sandbox, name: &str) -> PathBuf {
    sandbox.path(format!("{name}.log"))
}
