//! `tercet serve`, on a file system of its own where the kernel allows one.

use std::fs;
use std::path::PathBuf;

use super::{Router, Sandbox, tercet};

pub struct PrivateDisk {
    pub router: Router,
    /// The top of the file system as the server sees it. The data folder is in it.
    pub folder: PathBuf,
    /// If not, `folder` is an ordinary one.
    pub is_mounted: bool,
}

impl PrivateDisk {
    /// `size` is as tmpfs takes it, such as `64m`.
    pub async fn serve(size: &str) -> Self {
        let sandbox = Sandbox::new().await;
        fs::create_dir(sandbox.path("disk")).unwrap();
        // A mount in a private namespace goes away with the process.
        let script = format!(r#"mount -t tmpfs -o size={size} tmpfs disk && exec "$@""#);
        let mount = ["unshare", "--mount", "--map-root-user", "sh", "-c", &script, "sh"];
        let trial = sandbox.command(mount[0]).args(&mount[1..]).arg("true").output().await;
        let is_mounted = trial.is_ok_and(|trial| trial.status.success());

        let prefix = if is_mounted { &mount[..] } else { &[] };
        let command = [prefix, &[tercet(), "serve", "--data", "disk/data"]].concat();
        let router = Router::start(&sandbox, "serve", &command).await;
        let folder = PathBuf::from(format!("/proc/{}/cwd/disk", router.service.pid()));
        Self { router, folder, is_mounted }
    }
}
