//! A process that clients talk to: a cluster's router, or `tercet serve`.

use std::sync::Arc;

use tercet_client::Client;
use tercet_proto::MAX_MESSAGE_BYTES;
use tercet_proto::v1::tercet_client::TercetClient;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::process::Command;
use tonic::transport::{Channel, Endpoint};

use super::{Output, Sandbox, Service, eventually, run, tercet};

/// The generated client. It shows exactly what a router sent, and never retries.
pub type Rpc = TercetClient<Channel>;

pub struct Router {
    pub service: Service,
    pub grpc: String,
    pub http: String,
    pub sandbox: Arc<Sandbox>,
}

impl Router {
    /// A ready `tercet serve` in a sandbox of its own, with its data in the folder `data`.
    pub async fn serve(options: &[&str]) -> Self {
        let command = [&[tercet(), "serve", "--data", "data"], options].concat();
        Self::start(&Sandbox::new().await, "serve", &command).await
    }

    /// Runs a command with `--grpc` and `--http` added, and waits until it is ready.
    pub async fn start(sandbox: &Arc<Sandbox>, name: &str, command: &[&str]) -> Self {
        let (grpc, http) = (sandbox.address(), sandbox.address());
        let command = [command, &["--grpc", &grpc, "--http", &http]].concat();
        let service = Service::start(sandbox, name, &command);
        let mut router = Self { service, grpc, http, sandbox: sandbox.clone() };
        router.ready().await;
        router
    }

    /// Starts the process again, and waits until it is ready.
    pub async fn restart(&mut self) {
        self.service.restart();
        self.ready().await;
    }

    pub async fn ready(&mut self) {
        eventually("the store is ready", async || {
            self.service.assert_running();
            match self.get("/ready").await {
                Ok((200, _)) => Ok(()),
                other => Err(other),
            }
        })
        .await;
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.grpc)
    }

    pub fn client(&self) -> Client {
        Client::new(self.endpoint()).unwrap()
    }

    /// A new connection with a small window, so that a stream which is not read soon stalls.
    pub fn channel(&self) -> Channel {
        let endpoint = Endpoint::from_shared(self.endpoint()).unwrap();
        endpoint.initial_stream_window_size(64 << 10).connect_lazy()
    }

    pub fn rpc(&self) -> Rpc {
        Rpc::new(self.channel()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    /// A `tercet` command that is pointed at this router.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.sandbox.command(tercet());
        command.args(arguments).env("TERCET_ENDPOINT", self.endpoint());
        command
    }

    pub async fn cli(&self, arguments: &[&str]) -> Output {
        run(&mut self.command(arguments)).await
    }

    /// The status code and body of an HTTP GET.
    pub async fn get(&self, path: &str) -> std::io::Result<(u16, String)> {
        let mut stream = TcpStream::connect(&self.http).await?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await?;
        let mut response = String::new();
        stream.read_to_string(&mut response).await?;
        let parsed = response
            .split_once("\r\n\r\n")
            .and_then(|(head, body)| Some((head.split(' ').nth(1)?.parse().ok()?, body.into())));
        parsed.ok_or_else(|| std::io::Error::other(format!("not HTTP: {response:?}")))
    }
}
