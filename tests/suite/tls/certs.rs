//! `tercet certs`, and servers that are given the wrong files.

use std::os::unix::fs::PermissionsExt;

use tercet_proto::tls::Certificates;

use super::*;

const FILES: [&str; 7] =
    ["ca.pem", "ca.key", "server.pem", "server.key", "member.pem", "member.key", "tokens"];
/// How a PKCS #8 key on the curve P-256 starts, in Base64.
const P256_KEY: &str = "MIGHAgEAMBMGByqGSM49AgEGCCqGSM49AwEH";

fn contents(sandbox: &Sandbox) -> [String; 7] {
    FILES.map(|name| read(sandbox, &format!("certs/{name}")))
}

fn covers(sandbox: &Sandbox, host: &str) -> bool {
    let [server, ca] = ["certs/server.pem", "certs/ca.pem"]
        .map(|name| Certificates::from_pem(read(sandbox, name).as_bytes()).unwrap());
    server.verify(host, &ca).is_ok()
}

#[tokio::test]
async fn a_starter_set_is_private_is_never_overwritten_and_can_be_renewed() {
    let sandbox = Sandbox::new().await;
    let make = "certs certs --tokens --host db.example,192.0.2.7 --host *.pool.example";
    cli(&sandbox, make).await.succeeded();
    for name in FILES {
        let mode = fs::metadata(sandbox.path("certs").join(name)).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, if name.ends_with(".pem") { 0o644 } else { 0o600 }, "{name}");
    }
    for name in FILES.into_iter().filter(|name| name.ends_with(".key")) {
        assert!(read(&sandbox, &format!("certs/{name}")).contains(P256_KEY), "{name}");
    }
    for host in ["db.example", "192.0.2.7", "x.pool.example", "localhost", "::1"] {
        assert!(covers(&sandbox, host), "{host}");
    }
    assert!(!covers(&sandbox, "new.example"));

    let (first, renew) = (contents(&sandbox), "certs certs --host new.example");
    cli(&sandbox, make).await.succeeded();
    cli(&sandbox, renew).await.failed_saying(&["server.pem", "new.example", "remove it"]);
    assert_eq!(contents(&sandbox), first);

    fs::remove_file(sandbox.path("certs/server.pem")).unwrap();
    cli(&sandbox, renew).await.succeeded();
    assert!(covers(&sandbox, "new.example"));
    let second = contents(&sandbox);
    let changed: Vec<_> = (0..FILES.len()).filter(|&at| first[at] != second[at]).collect();
    assert_eq!(changed, [2]);

    fs::remove_file(sandbox.path("certs/member.pem")).unwrap();
    fs::remove_file(sandbox.path("certs/ca.key")).unwrap();
    cli(&sandbox, renew).await.failed_saying(&["ca.key is missing"]);
    fs::copy(sandbox.path("certs/server.key"), sandbox.path("certs/ca.key")).unwrap();
    cli(&sandbox, renew).await.failed_saying(&["cannot issue", "member.pem"]);
    assert!(!sandbox.path("certs/member.pem").exists());

    for (host, cause) in
        [("a:1", "not a host"), ("é", "not a host"), ("Tercet-Member.invalid.", "members")]
    {
        cli(&sandbox, &format!("certs bad --host {host}")).await.failed_saying(&[cause]);
        assert!(!sandbox.path("bad").exists());
    }
}

#[tokio::test]
async fn a_server_with_the_wrong_files_says_which_and_opens_nothing() {
    let sandbox = Sandbox::new().await;
    for folder in ["certs", "other"] {
        cli(&sandbox, &format!("certs {folder}")).await.succeeded();
    }
    let member = member_flags("certs");
    for (flags, cause) in [
        ("--tls-cert certs/server.pem".into(), "--tls-key"),
        ("--member-ca certs/ca.pem".into(), "all three"),
        (SERVER.replace("server.pem", "none.pem"), "--tls-cert certs/none.pem"),
        (SERVER.replace("server.pem", "server.key"), "not a certificate"),
        (SERVER.replace("server.key", "server.pem"), "private key"),
        (SERVER.replace("certs/server.key", "other/server.key"), "does not belong"),
        (member.replace("certs/ca", "other/ca"), "not trusted"),
        (member.replace("/member.", "/server."), "tercet-member.invalid"),
    ] {
        let serve = format!("serve --data data --grpc 127.0.0.1:0 --http 127.0.0.1:0 {flags}");
        let message = cli(&sandbox, &serve).await.failed_saying(&[cause]);
        assert!(!message.contains(read(&sandbox, "certs/server.key").lines().nth(1).unwrap()));
        assert!(!sandbox.path("data").exists());
    }
}

#[tokio::test]
async fn a_key_in_the_place_of_a_files_name_is_never_shown() {
    let sandbox = Sandbox::new().await;
    cli(&sandbox, "certs certs").await.succeeded();
    let key = read(&sandbox, "certs/server.key");
    let flags = format!("{SERVER} {}", member_flags("certs"));
    let flags: Vec<_> = flags.split(' ').collect();
    for given in flags.chunks(2) {
        let flag = given[0];
        let serve = || {
            let mut serve = sandbox.command(tercet());
            serve.args(["serve", "--data=data", "--grpc=127.0.0.1:0", "--http=127.0.0.1:0"]);
            serve.args(flags.chunks(2).filter(|other| *other != given).flatten());
            serve
        };
        let variable = format!("TERCET_{}", flag[2..].to_uppercase().replace('-', "_"));
        for told in [
            run(serve().env(variable, &key)).await.failed_saying(&[flag, "file's name"]),
            run(serve().args([flag, &key])).await.failed_saying(&["file's name"]),
        ] {
            assert!(!told.contains(key.lines().nth(1).unwrap()), "{told}");
        }
    }
}
