//! The file, the environment and flags.

use std::collections::HashSet;
use std::fs;

use serde_json::Value;

use crate::harness::*;

const SECRET: &str = "7391826450918273645";

/// Runs the binary to its end. Words like `NAME=VALUE` before `tercet` are its environment.
async fn command(sandbox: &Sandbox, line: &str) -> Output {
    let words = line.split(' ').map(|word| if word == "tercet" { tercet() } else { word });
    run(sandbox.command("env").args(words)).await
}

#[tokio::test]
async fn flags_override_variables_which_override_the_file() {
    let sandbox = Sandbox::new().await;
    fs::create_dir(sandbox.path("etc")).unwrap();
    let file = "data = 'store'\nshards = 2\npromotion_threshold = 11\nspread-threshold = 1100\n\
                cache_mb = 0.5\nindex_profile = 'reverse'\nhttp = '127.0.0.1:1'";
    fs::write(sandbox.path("etc/a.toml"), file).unwrap();
    let variables = [
        "TERCET_CONFIG=etc/a.toml",
        "TERCET_PROMOTION_THRESHOLD=22",
        "TERCET_SPREAD_THRESHOLD=2200",
        "TERCET_SERVICE_PORT=not-ours",
    ];
    let line = [&["env"], &variables[..], &[tercet(), "serve", "--spread-threshold", "3300"]];
    let store = Router::start(&sandbox, "serve", &line.concat()).await;

    let status = store.client().status().await.unwrap();
    let settings = status.settings;
    assert_eq!((status.shards.len(), settings.profile.as_str()), (2, "reverse"));
    assert_eq!((settings.promotion_threshold, settings.spread_threshold), (22, 3300));
    assert!(sandbox.path("etc/store").is_dir(), "a path is relative to the file");
}

#[tokio::test]
async fn a_mistake_names_its_file_and_key_and_never_shows_a_secret() {
    let sandbox = Sandbox::new().await;
    for (server, file, says) in [
        ("serve", "cach_mb = 1", "unknown key `cach_mb`"),
        ("serve", "admin_tokn = 'SECRET'", "unknown key `admin_tokn`"),
        ("serve", "[serve]\nadmin_token = 'SECRET'", "unknown key `serve`"),
        ("serve", "config = 'a.toml'", "unknown key `config`"),
        ("serve", "token = 'SECRET'", "unknown key `token`"),
        ("router", "peers = []", "it is for `tercet node`"),
        ("serve", "shards = '4'", "`shards`: expected a whole number, not a string"),
        ("serve", "shards = 4.0", "`shards`: expected a whole number, not a float"),
        ("serve", "shards = [4]", "`shards`: expected a whole number, not an array"),
        ("serve", "cache_mb = true", "`cache_mb`: expected a number, not a boolean"),
        ("serve", "cache_mb = nan", "`cache_mb`: expected a number of MiB"),
        ("serve", "data = 5", "`data`: expected a string, not an integer"),
        ("serve", "data = ''", "`data`: it must not be empty"),
        ("serve", "insecure = 'false'", "`insecure`: expected true or false"),
        ("serve", "index_profile = 'all'", "`index_profile`: expected one of minimal, reverse"),
        ("serve", "cache_mb = 1\ncache-mb = 2", "is set twice"),
        ("cluster up", "nodes = 65", "`nodes`: 65 is not in 1..=64"),
        ("node", "peers = ['1=a:1', 'b']", "`peers`: expected ID=HOST:PORT"),
        ("node", "peers = '1=a:1'\njoin = 'a:1'", "`join` cannot be used with `peers`"),
        ("serve", "admin_token = SECRET", "`admin_token`: expected a string, not an integer"),
        ("serve", "admin_token = ['SECRET']", "`admin_token`: expected a string"),
        ("serve", "\nadmin_token = 'SECRET", "a.toml:2: not valid TOML"),
        ("serve", "admin_token = 'SECRET'\nadmin_token = 'SECRET'", "a.toml:2: not valid TOML"),
    ] {
        fs::write(sandbox.path("a.toml"), file.replace("SECRET", SECRET)).unwrap();
        let output = command(&sandbox, &format!("tercet {server} --config a.toml")).await;
        let message = output.failed_saying(&["a.toml", says]);
        assert!(!message.contains(SECRET), "{message}");
    }
    fs::write(sandbox.path("a.toml"), format!("admin_token = '{SECRET}'")).unwrap();
    for (line, says) in [
        ("tercet serve --config a.toml", "--data"),
        ("tercet serve --config a.toml --dta d", "--dta"),
        ("tercet serve --config none.toml", "cannot read the settings in none.toml"),
        ("tercet serve --config /dev/zero", "over 1 MiB"),
        ("TERCET_CONFIG=none.toml tercet serve --config .", "cannot read the settings in .:"),
        ("TERCET_SHARDS=many tercet serve", "TERCET_SHARDS: invalid digit"),
        ("TERCET_INSECURE=no-thanks tercet serve", "TERCET_INSECURE: expected true or false"),
        ("TERCET_ADMIN_TOKEN= tercet serve", "TERCET_ADMIN_TOKEN is empty"),
    ] {
        let message = command(&sandbox, line).await.failed_saying(&[says]);
        assert!(!message.contains(SECRET), "{message}");
    }
    let help = format!("TERCET_CONFIG=none.toml TERCET_ADMIN_TOKEN={SECRET} tercet serve --help");
    assert!(!command(&sandbox, &help).await.succeeded().contains(SECRET));
}

#[tokio::test]
async fn every_server_flag_is_a_key_and_a_variable() {
    let sandbox = Sandbox::new().await;
    let mut tried = HashSet::new();
    for server in ["serve", "node", "router", "cluster up"] {
        let help = command(&sandbox, &format!("tercet {server} -h")).await.succeeded();
        let own = help.split("\n\n").filter(|section| !section.starts_with("Client options"));
        let flags = own.flat_map(str::lines).filter_map(|line| line.strip_prefix("      --"));
        let names = flags.map(|flag| flag.split(' ').next().unwrap().replace('-', "_"));
        let names: Vec<_> = names.filter(|name| name != "config").collect();
        assert!(names.len() > 10, "{help}");
        for name in names.into_iter().filter(|name| tried.insert(name.clone())) {
            fs::write(sandbox.path("a.toml"), format!("{name} = 2026-01-31")).unwrap();
            let output = command(&sandbox, &format!("tercet {server} --config a.toml")).await;
            output.failed_saying(&[&format!("`{name}`: expected"), "not a date"]);
            let variable = format!("TERCET_{}", name.to_uppercase());
            let output = command(&sandbox, &format!("{variable}= tercet {server}")).await;
            output.failed_saying(&[&format!("{variable} is empty")]);
        }
    }
}

#[tokio::test]
async fn a_higher_source_replaces_a_list_and_what_it_conflicts_with() {
    let sandbox = Sandbox::new().await;
    let twice =
        "id = 1\ndata = 'd'\nlisten = '127.0.0.1:0'\npeers = ['1=127.0.0.1:1', '1=127.0.0.1:2']";
    fs::write(sandbox.path("a.toml"), twice).unwrap();
    // Each of these ends at a complaint that shows which settings the node was left with.
    for (line, says) in [
        ("tercet node --config a.toml", "one id twice"),
        ("TERCET_PEERS=2=127.0.0.1:1,3=127.0.0.1:2 tercet node --config a.toml", "this node's id"),
        ("tercet node --config a.toml --join 127.0.0.1:1 --id 0", "ids start at 1"),
    ] {
        command(&sandbox, line).await.failed_saying(&[says]);
    }
}

#[tokio::test]
async fn the_children_of_cluster_up_need_no_file_and_inherit_no_setting() {
    let sandbox = Sandbox::new().await;
    let file = "data = 'data'\nshards = 2\npromotion_threshold = 11\nquery_timeout = '9s'";
    fs::write(sandbox.path("a.toml"), file).unwrap();
    // A router would take the first for an address, and refuse the file.
    let variables =
        ["TERCET_NODES=1", "TERCET_CONFIG=a.toml", "TERCET_CACHE_MB=3", "TERCET_JOIN=x"];
    let line = [&["env"], &variables[..], &[tercet(), "cluster", "up"]].concat();
    let mut store = Router::start(&sandbox, "up", &line).await;
    let status = store.client().status().await.unwrap();
    assert_eq!((status.nodes.len(), status.settings.promotion_threshold), (1, 11));
    store.cli(&["add", "s", "p", "o"]).await.succeeded();

    let members = fs::read(sandbox.path("data/cluster.json")).unwrap();
    let members: Vec<Value> = serde_json::from_slice(&members).unwrap();
    for member in &members {
        let environment = fs::read(format!("/proc/{}/environ", member["pid"])).unwrap();
        let environment = String::from_utf8_lossy(&environment);
        assert_eq!(variables.iter().find(|one| environment.contains(**one)), None);
    }
    store.service.terminate().await;
    fs::remove_file(sandbox.path("a.toml")).unwrap();
    let [node, router] = ["node", "router"].map(|role| {
        let member = members.iter().find(|member| member["role"] == role).unwrap();
        let words = member["command"].as_array().unwrap().iter().map(|word| word.as_str().unwrap());
        let alone = ["env", "--ignore-environment", "--chdir", "/"];
        Service::start(&sandbox, role, &alone.into_iter().chain(words).collect::<Vec<_>>())
    });
    assert_eq!((node.option("--cache-mb"), node.option("--query-timeout")), (Some("3"), None));
    assert_eq!((router.option("--cache-mb"), router.option("--query-timeout")), (None, Some("9s")));
    store.service = router;
    store.ready().await;
    assert_eq!(export(&store.client()).await, [triple("s p o")]);
}

#[tokio::test]
async fn bash_completes_commands_and_flags() {
    let sandbox = Sandbox::new().await;
    let script = command(&sandbox, "tercet completions bash").await.succeeded();
    fs::write(sandbox.path("script"), script).unwrap();
    let complete = r#". ./script; COMP_WORDS=(tercet "$@"); COMP_CWORD=$#
        _tercet tercet "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[@]}""#;
    for (typed, expected) in [("expo", "export\n"), ("cluster up --conf", "--config\n")] {
        let mut bash = sandbox.command("bash");
        bash.args(["-c", complete, "bash"]).args(typed.split(' '));
        assert_eq!(run(&mut bash).await.succeeded(), expected);
    }
    command(&sandbox, "tercet completions csh").await.failed_saying(&["bash", "fish", "zsh"]);
}
