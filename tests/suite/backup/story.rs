//! A small store with some of everything, and questions whose answers show all of it.

use std::path::PathBuf;

use tercet_client::TxId;

use super::{cli, tx_of};
use crate::harness::{Router, add, eventually, segments, triple};

const KEY: &str = "000000000000000000000000000000a1";
const OTHER_KEY: &str = "000000000000000000000000000000a2";
const SPREAD_THRESHOLD: usize = 16;

/// The transactions that the story's parts end with.
pub struct Story {
    pub horizon: TxId,
    pub first_backup: TxId,
    /// `visits` has lost its values before this.
    pub gap: TxId,
    /// `colour` is a set with two values for one subject, and `seen` is a set with a triple.
    pub before_kinds: TxId,
    pub last: TxId,
    /// The store's segments before the ending.
    pub checkpoints: Vec<PathBuf>,
}

async fn run(router: &Router, lines: &str) {
    for line in lines.lines() {
        cli(router, &line.trim().replace("KEY2", OTHER_KEY).replace("KEY", KEY)).await.succeeded();
    }
}

fn value(number: u32) -> String {
    format!("{number:032x}")
}

impl Story {
    /// Fills a new store in `data`, and backs it up into `backup` halfway and at the end. The
    /// ending follows a restart, and so is only in the WAL.
    pub async fn tell(router: &mut Router) -> Self {
        run(router, "add ghost haunts attic\nremove ghost haunts attic").await;
        let horizon = tx_of(router, "add alice knows bob --note they~met").await;
        let [one, two, three] = [1, 2, 3].map(value);
        let ontology = r#"[predicates]
            age = "single"
            owns = "counter"
            visits = { kind = "counter", no_history = true }
            temperature = "timeseries"
            read = "bloom"
            tag = "bitmap"
            location = "geo"
            bio = { kind = "text", reverse = false }"#;
        std::fs::write(router.sandbox.path("ontology.toml"), ontology).unwrap();
        let first_half = format!(
            r#"predicate apply ontology.toml
            transact --assert alice age 30 --assert bob age 41 --assert alice tag red --assert bob tag red
            transact --assert <http://a/b> <http://a/c> "Grüße\n"@de --assert _:b1 knows cid:{one}
            transact --assert alice read dune --assert alice bio "keeps~bees~and~goats"
            transact --assert alice location "POINT(1~2)" --assert bob location "POINT(50~50)"
            series append boiler temperature 61.5 --time 2026-01-01T00:00:00Z
            incr alice owns 5
            incr alice visits
            incr bob visits 7
            kv insert KEY {one} {two}
            kv batch first.kv
            retention horizon {horizon}
            cluster spread-threshold {SPREAD_THRESHOLD}"#
        );
        let edits = |metadata| format!("set-metadata {KEY} {metadata}\ninsert {OTHER_KEY} {one}\n");
        std::fs::write(router.sandbox.path("first.kv"), edits("c0ffee")).unwrap();
        std::fs::write(router.sandbox.path("second.kv"), edits("decade")).unwrap();
        run(router, &first_half).await;
        let fans = (0..2 * SPREAD_THRESHOLD).map(|n| triple(&format!("alice fan fan{n}")));
        add(&router.client(), &fans.collect::<Vec<_>>()).await;
        router.status_where("the key is spread", |status| !status.spread_keys.is_empty()).await;
        let first_backup = tx_of(router, "backup backup").await;
        run(router, "incr alice visits").await;
        let gap = router.client().status().await.unwrap().tx;
        let before_kinds =
            "transact --assert car colour red --assert car colour blue --assert a seen b";
        let before_kinds = tx_of(router, before_kinds).await;
        let kinds = "transact --retract car colour red --retract a seen b --retract alice fan fan3
            predicate set colour single
            predicate set seen bloom";

        eventually("the old value is dropped", async || {
            let read = cli(router, &format!("query -p visits --as-of {first_backup}")).await;
            if read.stderr.contains("keeps no history") { Ok(()) } else { Err(read) }
        })
        .await;
        router.settled().await;
        // These reach every shard, and so start its last chores, each of which ends in a checkpoint.
        run(router, kinds).await;
        router.service.terminate().await;
        let checkpoints = segments(&router.sandbox.path("data"));
        router.restart().await;

        let ending = format!(
            r#"transact --assert alice age 31 --assert bob read emma --assert c seen d --assert bob tag blue
            transact --retract alice tag red --retract bob location "POINT(50~50)" --assert bob bio "sells~bees"
            remove alice knows bob --note they~fell~out
            series append boiler temperature 58 --time 2026-01-02T00:00:00Z
            incr alice owns -2
            kv delete KEY {one}
            kv insert KEY {three}
            kv batch second.kv
            kv delete KEY2 --all
            retention keep 36500d
            add alice knows bob"#
        );
        run(router, &ending).await;
        let last = tx_of(router, "backup backup").await;
        Self { horizon, first_backup, gap, before_kinds, last, checkpoints }
    }

    /// One that starts with `!` must be refused.
    pub fn questions(&self) -> Vec<String> {
        let Self { horizon, first_backup, gap, before_kinds, last, .. } = self;
        let mut all = vec![
            format!("log --to {last} --format json"),
            "retention".into(),
            format!("query -p knows --as-of {horizon}"),
            format!("! query -p knows --as-of {}", horizon.0 - 1),
            format!("! query -p visits --as-of {first_backup}"),
        ];
        all.extend([gap, before_kinds, last].map(|tx| format!("export --as-of {tx}")));
        for tx in [first_backup, last] {
            all.extend(searches().map(|question| format!("{question} --as-of {tx}")));
        }
        all
    }
}

/// Questions that only the kinds' indexes and the raw keys can answer.
pub fn searches() -> impl Iterator<Item = &'static str> {
    "range age --min 31
    top owns
    series range boiler temperature
    maybe alice read dune
    maybe bob read emma
    bitmap counts tag
    geo box location 0 0 60 60
    text search bio bees --format nt
    query -s alice -p fan --count
    kv range"
        .lines()
        .map(str::trim)
}

/// Each question after a `$`, followed by the sorted lines of its answer.
pub async fn transcript(router: &Router, questions: &[impl AsRef<str>]) -> String {
    let mut text = String::new();
    for question in questions.iter().map(AsRef::as_ref) {
        text += &format!("$ {question}\n");
        if let Some(refused) = question.strip_prefix("! ") {
            cli(router, refused).await.failed_saying(&["the oldest transaction kept"]);
            continue;
        }
        let answer = cli(router, question).await.succeeded();
        // The order of triples, and of a transaction's changes, depends on the shards.
        let mut lines: Vec<_> = answer.lines().collect();
        lines.sort();
        lines.iter().for_each(|line| text += &format!("{line}\n"));
    }
    text
}
