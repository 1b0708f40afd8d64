//! Certificates, TLS on the front doors, mutual TLS between members, and `--insecure`.

mod certs;
mod doors;
mod exposure;
mod members;

use std::fs;

use tercet_client::Client;

use crate::harness::*;

const TOKEN: &str = "the-admin-token-of-the-tls-tests";
/// The flags for the files of `tercet certs certs`.
const SERVER: &str = "--tls-cert certs/server.pem --tls-key certs/server.key";

/// The flags for the members' files in a folder.
fn member_flags(folder: &str) -> String {
    format!(
        "--member-cert {folder}/member.pem --member-key {folder}/member.key \
         --member-ca {folder}/ca.pem"
    )
}

fn words(line: &str) -> Vec<&str> {
    [tercet()].into_iter().chain(line.split_whitespace()).collect()
}

async fn cli(sandbox: &Sandbox, line: &str) -> Output {
    run(sandbox.command(tercet()).args(line.split_whitespace()).env_remove("TERCET_CA")).await
}

fn read(sandbox: &Sandbox, name: &str) -> String {
    fs::read_to_string(sandbox.path(name)).unwrap()
}

fn admin(sandbox: &Sandbox, grpc: &str) -> Client {
    let client = Client::builder().endpoint(format!("https://{grpc}")).token(TOKEN);
    client.ca(read(sandbox, "certs/ca.pem")).build().unwrap()
}

async fn logs(service: &Service, text: &str) {
    let has_it = async || service.log().contains(text).then_some(()).ok_or_else(|| service.log());
    eventually(&format!("the log has {text:?}"), has_it).await;
}

/// The status code and the body.
async fn curl(sandbox: &Sandbox, url: &str) -> String {
    let mut curl = sandbox.command("curl");
    curl.args(["--silent", "--show-error", "--noproxy", "*", "--cacert", "certs/ca.pem", url]);
    run(curl.args(["--write-out", " %{http_code}"])).await.succeeded()
}
