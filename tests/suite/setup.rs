//! The scripts that a new user meets first.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::harness::*;

async fn demo(sandbox: &Sandbox, grpc: &str) -> Output {
    let mut demo = sandbox.command(repository().join("ops/demo").to_str().unwrap());
    demo.args([tercet(), "demo"]).env("DEMO_GRPC", grpc).env("DEMO_HTTP", sandbox.address());
    run(&mut demo).await
}

#[tokio::test]
async fn the_demo_shows_right_answers_and_can_be_run_again() {
    let sandbox = Sandbox::new().await;
    let grpc = sandbox.address();
    for _ in 0..2 {
        let shown = demo(&sandbox, &grpc).await.succeeded().replace("http://example.org/", "");
        for expected in [
            "<westWind> <form> <terzaRima> .\n",
            "$ tercet add dante livesIn ravenna\n4\n",
            "-p livesIn\n<dante> <livesIn> <ravenna> .\n$",
            "--as-of 2\n<dante> <livesIn> <florence> .\n\n",
            "serve --data demo/store\n",
        ] {
            assert!(shown.contains(expected), "{expected:?} is not in:\n{shown}");
        }
    }
}

#[tokio::test]
async fn the_demo_never_writes_to_a_store_that_has_its_port() {
    let other = Router::serve(&[]).await;
    demo(&other.sandbox, &other.grpc).await.failed_saying(&["DEMO_GRPC"]);
    assert_eq!(export(&other.client()).await, []);
}

#[tokio::test]
async fn setup_installs_only_what_is_missing_and_names_what_it_cannot() {
    let sandbox = Sandbox::new().await;
    let bin = sandbox.path("bin");
    fs::create_dir(&bin).unwrap();
    for tool in ["bash", "cut", "env", "ln"] {
        let found = run(sandbox.command("sh").args(["-c", &format!("command -v {tool}")])).await;
        symlink(found.succeeded().trim(), bin.join(tool)).unwrap();
    }
    // On this machine there is nothing else but these, and no package can provide HDF5.
    for (tool, script) in [
        ("cargo", "true"),
        ("cc", "true"),
        ("c++", "true"),
        ("pkg-config", "false"),
        ("id", "echo 1000"),
        ("sudo", r#"echo "$*" >>sudo.log; "$@""#),
        ("apt-get", r#"[[ $* != *hdf5-tools* ]] || ln -s cc bin/h5dump"#),
    ] {
        fs::write(bin.join(tool), format!("#!{}/bash\n{script}\n", bin.display())).unwrap();
        fs::set_permissions(bin.join(tool), fs::Permissions::from_mode(0o755)).unwrap();
    }
    let setup = async |need| {
        let mut setup = sandbox.command(repository().join("ops/setup").to_str().unwrap());
        run(setup.arg(need).env_clear().env("PATH", &bin)).await
    };

    setup("hdf5-tools").await.succeeded();
    let calls = fs::read_to_string(sandbox.path("sudo.log")).unwrap();
    assert!(calls.ends_with("install --no-install-recommends hdf5-tools\n"), "{calls}");
    setup("hdf5-tools").await.succeeded();
    assert_eq!(fs::read_to_string(sandbox.path("sudo.log")).unwrap(), calls);

    let refusal = setup("build").await.failed_saying(&["Debian package libhdf5-dev"]);
    assert!(!refusal.contains("build-essential"), "{refusal}");
    fs::remove_file(bin.join("c++")).unwrap();
    setup("build").await.failed_saying(&["C++", "Debian package build-essential"]);
    setup("curl").await.failed_saying(&["Debian package curl"]);
    setup("browser").await.failed_saying(&["Debian package chromium"]);
}
