//! How a server is given its tokens, and where they must never show.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;
use tercet_proto::tls::MEMBER_NAME;
use tonic::Code;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use super::walk::{GRPC, SHARED_ROUTES, call, internal_rpcs, nonsense, walk};
use super::*;

/// In every token of these tests.
const SECRET: &str = "0123456789abcdef";
/// The SHA-256 of `READ`.
pub(super) const READ_DIGEST: &str =
    "141b7f7299bdf1316de325d8b738aa325ce9978304788867a7e066de2309c17c";
const EMPTY_DIGEST: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

#[tokio::test]
async fn a_bad_token_stops_the_server_and_is_not_quoted() {
    let sandbox = Sandbox::new().await;
    let server = |command: &[&str], options: &[&str]| {
        let mut server = sandbox.command(tercet());
        server.args(command).args(["--grpc=127.0.0.1:0", "--http=127.0.0.1:0"]).args(options);
        server
    };
    let serve = |options: &[&str]| server(&["serve", "--data=data"], options);
    let refuses = async |command: &mut tokio::process::Command, phrases: &[&str]| {
        let told = run(command).await.failed_saying(phrases);
        assert!(!told.contains(SECRET), "{told}");
    };

    for command in [&["serve", "--data=data"][..], &["cluster", "up", "--data=cluster"]] {
        let phrases = ["TERCET_ADMIN_TOKEN", "empty"];
        refuses(server(command, &[]).env("TERCET_ADMIN_TOKEN", ""), &phrases).await;
        refuses(&mut server(command, &["--token", WRITE]), &["give it --admin-token"]).await;
    }
    refuses(serve(&[]).env("TERCET_TOKENS_FILE", ""), &[]).await;
    fs::write(sandbox.path("empty.toml"), "admin-token = \"\"\n").unwrap();
    refuses(&mut serve(&["--config=empty.toml"]), &["empty"]).await;
    for (options, phrase) in [
        (&["--admin-token="][..], "empty"),
        (&["--admin-token", "--insecure"], "missing"),
        (&["--read-token", "two 0123456789abcdef"], "no spaces"),
        (&["--read-token", ADMIN, "--admin-token", ADMIN], "already has the read role"),
        (&["--tokens-file=absent.tokens"], "cannot read --tokens-file absent.tokens"),
        (&["--tokens-file", ADMIN], "takes a file's name"),
        (&["--config", &format!("admin_token = \"{ADMIN}\"")], "takes a file's name"),
        (&["--admin-token=", ADMIN], "unexpected argument"),
        (&["--admin-token=sha256:0123456789abcdef"], "64 hexadecimal digits"),
        (&["--allow-host=db.example:80"], "no port"),
    ] {
        refuses(&mut serve(options), &[phrase]).await;
    }
    for (text, phrase) in [
        ("# nobody\n".into(), "has no token"),
        (format!("\n{ADMIN}"), "tokens:2"),
        (format!("{ADMIN} admin"), "read, write or admin"),
        (format!("admin {ADMIN} {READ}"), "one token"),
        (format!("admin sha256:{SECRET}"), "64 hexadecimal digits"),
        (format!("admin sha256:{EMPTY_DIGEST}"), "empty"),
    ] {
        fs::write(sandbox.path("tokens"), text).unwrap();
        refuses(&mut serve(&["--tokens-file=tokens"]), &[phrase]).await;
    }
    assert!(!sandbox.path("data").exists());

    for endpoint in ["https://me:*@127.0.0.1:1", "me:*,a@127.0.0.1:1", "127.0.0.1:1/?token=*"] {
        let mut status = sandbox.command(tercet());
        status.arg("status").env("TERCET_ENDPOINT", endpoint.replace('*', SECRET));
        refuses(&mut status, &["not an endpoint", "no user, password"]).await;
    }

    let mut help = serve(&["--help"]);
    let variables = [
        "TERCET_ENDPOINT",
        "TERCET_MEMBER_KEY",
        "TERCET_ADMIN_TOKEN",
        "TERCET_WRITE_TOKEN",
        "TERCET_READ_TOKEN",
        "TERCET_TOKEN",
    ];
    let help = run(help.envs(variables.map(|name| (name, ADMIN)))).await.succeeded();
    assert!(help.contains("TERCET_ADMIN_TOKEN") && !help.contains(SECRET), "{help}");
}

#[tokio::test]
async fn a_cluster_keeps_its_tokens_to_itself_and_its_members_take_none() {
    let sandbox = Sandbox::new().await;
    let file = format!("# Ours.\r\n\r\n  read sha256:{READ_DIGEST}\r\n");
    fs::write(sandbox.path("tokens"), file).unwrap();
    let admin = format!("TERCET_ADMIN_TOKEN={ADMIN}");
    let up = ["env", &admin, tercet(), "cluster", "up", "--data=data", "--nodes=1", "--shards=1"];
    let options = ["--write-token", WRITE, "--tokens-file=tokens", "--log-level=debug"];
    let mut store = Router::start(&sandbox, "cluster", &[&up[..], &options].concat()).await;
    let members: Vec<Value> = eventually("cluster.json is written", async || {
        serde_json::from_slice(&fs::read(sandbox.path("data/cluster.json")).unwrap_or_default())
    })
    .await;
    let [node, mut router] = ["node", "router"].map(|role| {
        let member = members.iter().find(|member| member["role"] == role).unwrap();
        let command = serde_json::from_value(member["command"].clone()).unwrap();
        Service::adopt(&sandbox, role, command, member["pid"].as_u64().unwrap() as u32)
    });

    // The listed command alone brings the router back as it was.
    router.kill().await;
    router.command.splice(..0, ["env".into(), "-i".into()]);
    router.restart();
    store.ready().await;
    walk(&store, SHARED_ROUTES).await;
    add(&client(&store, WRITE), &[triple("a b c")]).await;
    store.http = node.option("--http").unwrap().into();
    store.ready().await;
    walk(&store, SHARED_ROUTES).await;

    let pem = |flag| fs::read(node.option(flag).unwrap()).unwrap();
    let stranger = ClientTlsConfig::new()
        .domain_name(MEMBER_NAME)
        .ca_certificate(Certificate::from_pem(pem("--member-ca")));
    let member =
        stranger.clone().identity(Identity::from_pem(pem("--member-cert"), pem("--member-key")));
    let endpoint = |scheme| {
        Endpoint::from_shared(format!("{scheme}://{}", node.option("--listen").unwrap())).unwrap()
    };
    let secure = |tls| endpoint("https").tls_config(tls).unwrap().connect_lazy();
    let (member, strangers) = (secure(member), [secure(stranger), endpoint("http").connect_lazy()]);
    let token = bearer(ADMIN);
    for path in internal_rpcs() {
        let answer = call(&member, &path, &[GRPC], nonsense()).await;
        let code = answer.unwrap().code();
        assert!(!matches!(code, Code::Unimplemented | Code::Unauthenticated), "{path}: {code:?}");
        for channel in &strangers {
            let answer = call(channel, &path, &[GRPC, ("authorization", &token)], nonsense()).await;
            // The handshake fails, or else the node says what the port needs.
            let code = answer.map_or(Code::Unauthenticated, |status| status.code());
            assert_eq!(code, Code::Unauthenticated, "{path}");
        }
    }

    router.terminate().await;
    store.service.terminate().await;
    let handed_down = fs::metadata(node.option("--tokens-file").unwrap()).unwrap();
    assert_eq!(handed_down.permissions().mode() & 0o777, 0o600);
    assert!(store.service.log().contains("authentication is on"));
    assert!(!holds_text(&sandbox.path(""), SECRET), "a token is in a log or in the data folder");
}
