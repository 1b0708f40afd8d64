//! The cluster of `ops/compose.yaml`, under a name of its own, on an image of the binary under test.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use serde_json::Value;

use super::{Sandbox, eventually, repository, run, tercet};

/// Removes the project when its input closes, which it does even if the tests are killed.
const JANITOR: &str = r#"read -t 300
"$0" logs --no-color --timestamps >containers.log
"$0" down --volumes --timeout 0
docker image rm "$TERCET_IMAGE""#;

const CREDENTIALS: &str = r#"eval "$("$0")" && env | grep -E '^TERCET_(ENDPOINT|CA|TOKEN)='"#;

pub const SERVICES: [&str; 6] = ["node1", "node2", "node3", "node4", "router1", "router2"];

/// Dropping it removes its containers, networks, volumes and image.
pub struct Compose {
    /// The gRPC endpoint of each router.
    pub endpoints: [String; 2],
    /// The variables from `ops/credentials`.
    pub credentials: BTreeMap<String, String>,
    pub sandbox: Arc<Sandbox>,
    project: String,
    janitor: Child,
}

impl Compose {
    /// A healthy cluster, or else why there is no engine to run one.
    pub async fn up() -> Result<Self, String> {
        let sandbox = Sandbox::new().await;
        match sandbox.command("docker").arg("info").output().await {
            Ok(info) if info.status.success() => {}
            Ok(info) => return Err(String::from_utf8_lossy(&info.stderr).trim().to_owned()),
            Err(error) => return Err(error.to_string()),
        }
        let project = format!("tercet-test-{:08x}", rand::random::<u32>());
        let addresses = [(); 4].map(|()| sandbox.address());
        let port = |index: usize| addresses[index].rsplit(':').next().unwrap();
        let settings = [
            ("COMPOSE_PROJECT_NAME", project.as_str()),
            ("TERCET_IMAGE", &project),
            ("TERCET_GRPC_PORT_1", port(0)),
            ("TERCET_GRPC_PORT_2", port(1)),
            ("TERCET_HTTP_PORT_1", port(2)),
            ("TERCET_HTTP_PORT_2", port(3)),
        ];
        let ops = |name| repository().join("ops").join(name).to_str().unwrap().to_owned();
        let mut janitor = Command::new("bash");
        janitor.args(["-c", JANITOR, &ops("compose")]).envs(settings).current_dir(sandbox.path(""));
        janitor.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let mut compose = Self {
            endpoints: [0, 1].map(|index| format!("https://{}", addresses[index])),
            credentials: BTreeMap::new(),
            sandbox: sandbox.clone(),
            project: project.clone(),
            janitor: janitor.spawn().unwrap(),
        };
        run(sandbox.command(&ops("image")).arg(tercet()).envs(settings)).await.succeeded();
        let mut up = sandbox.command(&ops("compose"));
        run(up.args(["up", "--detach"]).envs(settings)).await.succeeded();
        compose.healthy().await;
        let mut shell = sandbox.command("bash");
        shell.args(["-c", CREDENTIALS, &ops("credentials")]).envs(settings);
        let variables = run(&mut shell).await.succeeded();
        let variables = variables.lines().map(|line| line.split_once('=').unwrap());
        compose.credentials = variables.map(|(name, value)| (name.into(), value.into())).collect();
        Ok(compose)
    }

    async fn docker(&self, arguments: &[&str]) -> String {
        run(self.sandbox.command("docker").args(arguments)).await.succeeded().trim().to_owned()
    }

    fn label(&self) -> String {
        format!("label=com.docker.compose.project={}", self.project)
    }

    fn network(&self) -> String {
        format!("{}_members", self.project)
    }

    async fn container(&self, service: &str) -> String {
        let service = format!("label=com.docker.compose.service={service}");
        self.docker(&["ps", "--all", "--quiet", "-f", &self.label(), "-f", &service]).await
    }

    pub async fn inspect(&self, service: &str) -> Value {
        let json = self.docker(&["inspect", &self.container(service).await]).await;
        serde_json::from_str::<Value>(&json).unwrap()[0].take()
    }

    /// A service's address among the members.
    pub async fn address(&self, service: &str) -> Ipv4Addr {
        let networks = &self.inspect(service).await["NetworkSettings"]["Networks"];
        networks[self.network()]["IPAddress"].as_str().unwrap().parse().unwrap()
    }

    /// Waits until every container passes its health check.
    pub async fn healthy(&self) {
        eventually("every container is healthy", async || {
            let list = ["ps", "--quiet", "-f", &self.label(), "-f", "health=healthy"];
            let healthy = self.docker(&list).await.lines().count();
            if healthy == SERVICES.len() { Ok(()) } else { Err(healthy) }
        })
        .await;
    }

    pub async fn kill(&self, service: &str) {
        self.docker(&["kill", &self.container(service).await]).await;
    }

    pub async fn start(&self, service: &str) {
        self.docker(&["start", &self.container(service).await]).await;
    }

    pub async fn disconnect(&self, service: &str) {
        let container = self.container(service).await;
        self.docker(&["network", "disconnect", &self.network(), &container]).await;
    }

    pub async fn reconnect(&self, service: &str) {
        let container = self.container(service).await;
        self.docker(&["network", "connect", "--alias", service, &self.network(), &container]).await;
    }

    /// Removes everything, and requires that nothing is left.
    pub async fn down(mut self) {
        self.dismiss_janitor();
        let (label, image) = (self.label(), format!("reference={}", self.project));
        for list in [
            &["ps", "--all", "-f", &label][..],
            &["network", "ls", "-f", &label],
            &["volume", "ls", "-f", &label],
            &["image", "ls", "-f", &image],
        ] {
            assert_eq!(self.docker(&[list, &["--quiet"]].concat()).await, "", "{list:?}");
        }
    }

    fn dismiss_janitor(&mut self) {
        drop(self.janitor.stdin.take());
        _ = self.janitor.wait();
    }
}

impl Drop for Compose {
    fn drop(&mut self) {
        self.dismiss_janitor();
    }
}
