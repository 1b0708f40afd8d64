//! A store stays protected, and its log says how it stands.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::secrets::READ_DIGEST;
use super::*;

async fn status_with(store: &Router, token: &str) -> u16 {
    store.request("GET /status", &[("authorization", &bearer(token))], "").await.status
}

#[tokio::test]
async fn a_store_that_has_had_tokens_opens_without_them_only_if_told_to() {
    for (server, remedy) in [
        (&["serve"][..], "--admin-token or --tokens-file"),
        (&["cluster", "up", "--nodes=1"], "data/members.tokens"),
    ] {
        let sandbox = Sandbox::new().await;
        let command = [&[tercet()], server, &["--data=data", "--shards=1"]].concat();
        let start = async |name, options: &[&str]| {
            Router::start(&sandbox, name, &[&command[..], options].concat()).await
        };
        start("first", &["--read-token", READ]).await.service.terminate().await;
        let mode = fs::metadata(sandbox.path("data")).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o700, "{server:?}");

        let mut bare = sandbox.command(tercet());
        bare.args(&command[1..]).args(["--grpc=127.0.0.1:0", "--http=127.0.0.1:0"]);
        run(&mut bare).await.failed_saying(&["has had authentication on", remedy, "--insecure"]);

        if server[0] == "cluster" {
            let mut store = start("kept", &["--tokens-file=data/members.tokens"]).await;
            assert_eq!(status_with(&store, READ).await, 200);
            assert_eq!(status_with(&store, WRONG).await, 401);
            store.service.terminate().await;
        }
        for (name, options, told) in [
            ("lifted", &["--insecure"][..], "now needs no token"),
            ("open", &[], "authentication is off"),
        ] {
            let mut store = start(name, options).await;
            assert_eq!(store.get("/status").await.unwrap().0, 200);
            store.service.terminate().await;
            assert!(store.service.log().contains(told), "{}", store.service.log());
        }
    }
}

#[tokio::test]
async fn a_flag_takes_a_digest_and_refused_tokens_are_logged_sparingly() {
    const TRIES: usize = 30;
    let digest = format!("sha256:{READ_DIGEST}");
    let mut store = Router::serve(&["--shards=1", "--admin-token", &digest]).await;
    let warnings = |store: &Router| {
        store.service.log().matches("WARN refused a token from 127.0.0.1:").count()
    };
    assert_eq!(status_with(&store, READ).await, 200);
    assert_eq!(store.get("/status").await.unwrap().0, 401);
    assert_eq!(warnings(&store), 0);
    for _ in 0..TRIES {
        assert_eq!(status_with(&store, &digest).await, 401);
    }
    let over_http = warnings(&store);
    assert!((1..TRIES).contains(&over_http), "{}", store.service.log());

    // A new process has not warned yet.
    store.service.kill().await;
    store.restart().await;
    store.cli(&["status", "--token", WRONG]).await.failed_saying(&["not one of this server's"]);
    let log = store.service.log();
    assert!(warnings(&store) > over_http, "{log}");
    assert!(!log.contains(WRONG) && !log.contains(READ_DIGEST), "{log}");
}

#[tokio::test]
async fn a_variable_that_gives_no_token_is_warned_of() {
    let sandbox = Sandbox::new().await;
    let [misspelt, clients] =
        ["TERCET_ADMIN_TOKN", "TERCET_TOKEN"].map(|it| format!("{it}={ADMIN}"));
    let command = ["env", &misspelt, &clients, tercet(), "serve", "--data=data", "--shards=1"];
    let log = Router::start(&sandbox, "serve", &command).await.service.log();
    for told in
        ["TERCET_ADMIN_TOKN is ignored", "TERCET_TOKEN is for clients", "authentication is off"]
    {
        assert!(log.contains(told) && !log.contains(ADMIN), "{told}: {log}");
    }
}
