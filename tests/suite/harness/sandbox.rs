//! One test's folder, ports and process group.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, LazyLock, Mutex};
use std::thread;

use tempfile::TempDir;
use tokio::net::TcpSocket;
use tokio::sync::{Semaphore, SemaphorePermit};

/// Kills its process group when its input closes, or after five minutes. The kernel closes that
/// input even if the tests are themselves killed.
const REAPER: &str = "read -t 300; kill -KILL 0";
const LOG_LINES_SHOWN: usize = 25;

/// Starved nodes miss heartbeats and hold elections that no test asked for.
static SLOTS: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(thread::available_parallelism().unwrap().get() / 2 + 1));

/// Dropping it kills every process started in it. Its folder is kept only if the test failed.
pub struct Sandbox {
    folder: TempDir,
    reaper: Child,
    ports: Mutex<Vec<TcpSocket>>,
    _slot: SemaphorePermit<'static>,
}

impl Sandbox {
    /// Waits until the machine has room for one more store. A test must not make two at once.
    pub async fn new() -> Arc<Self> {
        // A build must not use up the reaper's time.
        super::tercet();
        let slot = SLOTS.acquire().await.unwrap();
        let test = thread::current().name().unwrap_or("test").replace("::", "-");
        let folder = TempDir::with_prefix_in(test + "-", env!("CARGO_TARGET_TMPDIR")).unwrap();
        let mut reaper = Command::new("bash");
        let reaper = reaper.args(["-c", REAPER]).process_group(0).stdin(Stdio::piped());
        let reaper = reaper.spawn().unwrap();
        Arc::new(Self { folder, reaper, ports: Mutex::default(), _slot: slot })
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A command that runs in the sandbox's folder and dies with it.
    pub fn command(&self, program: &str) -> tokio::process::Command {
        let mut command = tokio::process::Command::new(program);
        command.current_dir(self.folder.path()).process_group(self.reaper.id() as i32);
        command.env_remove("TERCET_ENDPOINT").env_remove("TERCET_TOKEN").stdin(Stdio::null());
        // Where `load` keeps its journal, which would otherwise be in the home folder.
        command.env("XDG_STATE_HOME", self.folder.path());
        command
    }

    /// A loopback address that stays this test's own, whether or not a server is listening on it.
    pub fn address(&self) -> String {
        self.reserve((Ipv4Addr::LOCALHOST, 0).into()).unwrap().to_string()
    }

    /// Binds without listening. Linux then gives the port to nobody who asks for any free one,
    /// and still lets a server that names it listen there.
    pub fn reserve(&self, address: SocketAddr) -> std::io::Result<SocketAddr> {
        let socket = TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let bound = socket.local_addr()?;
        self.ports.lock().unwrap().push(socket);
        Ok(bound)
    }

    fn show_logs(&self) {
        for path in super::logs(self.folder.path()) {
            let log = fs::read_to_string(&path).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n");
            eprintln!("--- the end of {}\n{tail}", path.display());
        }
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        drop(self.reaper.stdin.take());
        _ = self.reaper.wait();
        if thread::panicking() {
            self.show_logs();
            eprintln!("--- logs and data are kept in {}", self.folder.path().display());
            self.folder.disable_cleanup(true);
        }
    }
}
