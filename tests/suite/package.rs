//! The two ways to install: the Debian package, and `cargo install`.

use std::fs;
use std::path::Path;

use crate::harness::{Router, Sandbox, repository, run, skip, tercet};

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

async fn has(sandbox: &Sandbox, program: &str) -> bool {
    sandbox.command(program).arg("--version").output().await.is_ok()
}

#[tokio::test]
async fn the_unpacked_package_serves_loads_and_queries_outside_the_checkout() {
    let sandbox = Sandbox::new().await;
    if !has(&sandbox, "dpkg-shlibdeps").await {
        return skip("this machine has no dpkg-shlibdeps");
    }
    let outside = tempfile::tempdir().unwrap();
    let root = text(outside.path());
    let mut build = sandbox.command(text(&repository().join("ops/package")));
    build.args([tercet(), "a folder"]).env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    let package = run(&mut build).await.succeeded();
    let dpkg_deb = async |action, rest: &[&str]| {
        run(sandbox.command("dpkg-deb").args([action, package.trim()]).args(rest)).await.succeeded()
    };
    dpkg_deb("--extract", &[root]).await;

    let depends = dpkg_deb("--field", &["Depends"]).await;
    assert!(depends.contains("libhdf5") && depends.contains("libc6"), "{depends}");
    assert_eq!(dpkg_deb("--info", &["conffiles"]).await, "/etc/tercet/tercet.toml\n");
    assert!(!outside.path().join("var").exists(), "dpkg removes what a package lists");
    for file in [
        "bash-completion/completions/tercet",
        "zsh/vendor-completions/_tercet",
        "fish/vendor_completions.d/tercet.fish",
        "doc/tercet/copyright",
        "doc/tercet/docs/configuration.md",
        "doc/tercet/ops/monitoring/alerts.yml",
        "doc/tercet/proto/tercet/v1/tercet.proto",
    ] {
        assert!(!fs::read(format!("{root}/usr/share/{file}")).expect(file).is_empty());
    }

    // The unit and its settings as they are, but for being under another root.
    let reroot = |file: &str, before_path: &[&str]| {
        let file = format!("{root}/{file}");
        let mut text = fs::read_to_string(&file).unwrap();
        for before in before_path {
            text = text.replace(&format!("{before}/"), &format!("{before}{root}/"));
        }
        fs::write(&file, &text).unwrap();
        (file, text)
    };
    reroot("etc/tercet/tercet.toml", &["= \""]);
    let (unit_file, unit) =
        reroot("usr/lib/systemd/system/tercet.service", &["ExecStart=", "--config "]);
    if has(&sandbox, "systemd-analyze").await {
        let verdict = run(sandbox.command("systemd-analyze").args(["verify", &unit_file])).await;
        // A setting that it does not know is only a warning.
        assert!(!verdict.stderr.contains("tercet.service"), "{}", verdict.stderr);
        verdict.succeeded();
    }
    let setting = |name| unit.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    let alone = ["env", "--ignore-environment", "--chdir", root];
    let command: Vec<_> = alone.into_iter().chain(setting("ExecStart=").split(' ')).collect();
    let mut store = Router::start(&sandbox, "unit", &command).await;

    let (program, endpoint) = (format!("{root}/usr/bin/tercet"), store.endpoint());
    let client = async |words: &[&str]| {
        let mut client = sandbox.command(&program);
        run(client.current_dir(root).args(["--endpoint", &endpoint]).args(words)).await.succeeded()
    };
    fs::write(outside.path().join("a.ttl"), "<urn:a> <urn:knows> <urn:b> .").unwrap();
    client(&["load", "a.ttl"]).await;
    store.service.terminate().await;
    store.restart().await;
    assert_eq!(client(&["query", "-o", "<urn:b>"]).await, "<urn:a> <urn:knows> <urn:b> .\n");
    let writable = format!("{root}/var/lib/{}", setting("StateDirectory="));
    assert!(fs::read_dir(writable).unwrap().count() > 0);
}

/// `cargo install --git` refuses a repository in which two packages have binaries.
#[test]
fn only_one_package_has_a_binary() {
    let workspace = fs::read_to_string(repository().join("Cargo.toml")).unwrap();
    let members = workspace.lines().find(|line| line.starts_with("members")).unwrap();
    let has_binary = |member: &&str| {
        let folder = repository().join(member);
        let manifest = fs::read_to_string(folder.join("Cargo.toml")).unwrap();
        let is_found = ["src/main.rs", "src/bin"].iter().any(|path| folder.join(path).exists());
        manifest.contains("[[bin]]") || is_found && !manifest.contains("autobins = false")
    };
    let members = members.split('"').skip(1).step_by(2);
    assert_eq!(members.filter(has_binary).collect::<Vec<_>>(), ["cli"]);
}
