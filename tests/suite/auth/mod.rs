//! Tokens and roles at every door, and the guards against other web pages.

mod browsers;
mod protection;
mod roles;
mod secrets;
mod walk;
mod zeromq;

use tercet_client::Client;
use tercet_proto::auth::Role;

use crate::harness::*;

const READ: &str = "reader-0123456789abcdef";
const WRITE: &str = "-writer:0123456789abcdef";
const ADMIN: &str = "admin/0123456789abcdef==";
const WRONG: &str = "admin/0123456789abcdef=";
const TOKENS: [&str; 6] = ["--read-token", READ, "--write-token", WRITE, "--admin-token", ADMIN];

/// Each caller's token, and the role that it gives.
const CALLERS: [(Option<&str>, Option<Role>); 6] = [
    (None, None),
    (Some(""), None),
    (Some(WRONG), None),
    (Some(READ), Some(Role::Read)),
    (Some(WRITE), Some(Role::Write)),
    (Some(ADMIN), Some(Role::Admin)),
];

const UPDATE: (&str, &str) = ("content-type", "application/sparql-update");
const INSERT: &str = "INSERT DATA { <a:s> <a:p> <a:o> }";

async fn guarded_store(options: &[&str]) -> Router {
    Router::serve(&[&["--shards=1"], &TOKENS[..], options].concat()).await
}

fn client(store: &Router, token: &str) -> Client {
    Client::builder().endpoint(store.endpoint()).token(token).build().unwrap()
}

fn bearer(token: &str) -> String {
    format!("Bearer {token}")
}

fn script(store: &Router, name: &str) -> tokio::process::Command {
    let mut command = store.sandbox.command(python());
    command.arg("-B").arg(repository().join("tests/python").join(name));
    command
}
