//! The format promise: what any release wrote, every later one reads. See docs/backup.md.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use tercet_client::{Snapshot, TxId};

use super::story::{Story, searches, transcript};
use super::{cli, copy, export_at, serve, tx_of};
use crate::harness::{Router, Sandbox, repository, segments, tercet, triple};

/// Names a new folder, in which to keep the fixture that this version writes.
const KEEP_IN: &str = "TERCET_WRITE_FIXTURE";
const SHARDS: u32 = 2;

/// Checks a store against a fixture's answers, and that it goes on from there.
async fn check(router: &Router, answers: &str) {
    let questions: Vec<_> = answers.lines().filter_map(|line| line.strip_prefix("$ ")).collect();
    assert_eq!(transcript(router, &questions).await, answers);
    let status = router.status().await;
    assert_eq!(status.spread_keys.len(), 1);
    for (question, answer) in [
        ("maybe c seen d", "maybe"),
        ("maybe a seen b", "no"),
        ("query -s alice -p fan --count", "31"),
        ("incr alice owns", "4"),
        ("incr alice visits", "3"),
        ("incr bob visits", "8"),
        ("add car colour green", &(status.tx + 4).to_string()),
        ("query -s car --count", "1"),
    ] {
        assert_eq!(cli(router, question).await.succeeded().trim(), answer, "{question}");
    }
    cli(router, "predicate set knows bitmap").await.succeeded();
    cli(router, "verify").await.succeeded();
}

async fn check_fixture(sandbox: &Arc<Sandbox>, fixture: &Path) {
    let name = fixture.file_name().unwrap().to_str().unwrap();
    let answers = fs::read_to_string(fixture.join("answers.txt")).unwrap();
    copy(fixture, &sandbox.path(name).with_extension("copy"));
    let (data, shards) = (format!("{name}.copy/data"), SHARDS.to_string());
    let command = [tercet(), "serve", "--data", &data, "--shards", &shards];
    check(&Router::start(sandbox, &format!("{name}-opened"), &command).await, &answers).await;

    let restored = serve(sandbox, &format!("{name}-restored"), 3).await;
    tx_of(&restored, &format!("restore {name}.copy/backup")).await;
    check(&restored, &answers).await;
}

#[tokio::test]
async fn the_data_folders_and_backups_of_every_format_are_read_in_full() {
    let sandbox = Sandbox::new().await;
    let all = fs::read_dir(repository().join("tests/fixtures")).unwrap();
    let all: Vec<_> = all.map(|entry| entry.unwrap().path()).collect();
    assert!(all.iter().any(|fixture| fixture.ends_with("format-1")));
    for fixture in all {
        check_fixture(&sandbox, &fixture).await;
    }
}

#[tokio::test]
async fn a_restore_gives_the_same_answers_at_the_end_or_at_an_earlier_transaction() {
    let sandbox = Sandbox::new().await;
    let mut source = serve(&sandbox, "data", SHARDS).await;
    let story = Story::tell(&mut source).await;
    let Story { first_backup, before_kinds, .. } = story;
    let answers = transcript(&source, &story.questions()).await;
    let then: Vec<_> = searches().map(|one| format!("{one} --as-of {first_backup}")).collect();
    let answers_then = transcript(&source, &then).await;
    let triples = export_at(&source.client(), before_kinds).await;
    let log = source.client().log().from(before_kinds).all().await.unwrap();
    source.service.kill().await;

    let fixture = sandbox.path("fixture");
    for part in ["data", "backup"] {
        copy(&sandbox.path(part), &fixture.join(part));
    }
    // A node makes these two again.
    for file in ["data/reserve", "data/lock"] {
        fs::remove_file(fixture.join(file)).unwrap();
    }
    fs::write(fixture.join("answers.txt"), answers).unwrap();

    check_fixture(&sandbox, &fixture).await;

    // The first segment still has the value that was dropped later.
    let early = serve(&sandbox, "early", 1).await;
    let lost = format!("restore backup --as-of {}", story.horizon.0 - 1);
    cli(&early, &lost).await.failed_saying(&["does not reach back"]);
    assert_eq!(
        tx_of(&early, &format!("restore backup --as-of {first_backup}")).await,
        first_backup
    );
    assert_eq!(transcript(&early, &then).await, answers_then);
    assert_eq!(cli(&early, "incr alice visits").await.succeeded(), "2\n");

    // The kinds that were given later would not fit this state.
    let between = serve(&sandbox, "between", 4).await;
    let restored = between.client();
    let time = Snapshot::AsOfTime(log[0].time);
    assert_eq!(restored.restore(sandbox.path("backup"), time, |_| {}).await.unwrap(), before_kinds);
    assert_eq!(export_at(&restored, before_kinds).await, triples);
    assert!(triples.contains(&triple("a seen b")));
    assert_eq!(tx_of(&between, "add car colour green").await, TxId(before_kinds.0 + 1));
    assert_eq!(cli(&between, "query -s car --count").await.succeeded(), "3\n");
    assert_eq!(cli(&between, "maybe bob read emma").await.succeeded(), "no\n");
    cli(&between, "verify").await.succeeded();

    if let Some(folder) = std::env::var_os(KEEP_IN) {
        let folder = repository().join(folder);
        assert!(!folder.exists(), "a fixture is never written again");
        let now = segments(&sandbox.path("data"));
        assert!(!now.is_empty() && now == story.checkpoints, "the ending must be only in the WAL");
        copy(&fixture, &folder);
    }
}
