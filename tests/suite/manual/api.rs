//! The examples of `docs/api.md`. Those in Rust are copied here, among assertions.

use std::os::unix::fs::symlink;
use std::time::Duration;

use tercet_client::{
    Cid, Client, Definition, Order, Pattern, Result, Snapshot, Term, Transaction, Triple,
    ValueRange,
};

use super::page::Page;
use crate::harness::{Router, python, repository, run, soon};

const PAGE: &str = "docs/api.md";
const TOKEN: &str = "the-token-of-the-examples";

#[tokio::test]
async fn the_python_example_prints_what_the_page_shows() {
    let (page, store) = (Page::read(PAGE), Router::serve(&["--admin-token", TOKEN]).await);
    symlink(repository().join("proto"), store.sandbox.path("proto")).unwrap();
    let mut lines = page.blocks_in("sh").flat_map(str::lines);
    let generate = lines.find_map(|line| line.strip_prefix("python ")).unwrap();
    let mut shell = store.sandbox.command("bash");
    run(shell.args(["-c", &format!("\"$0\" {generate}"), python()])).await.succeeded();

    let program = Vec::from_iter(page.blocks_in("python")).join("\n");
    let mut example = store.sandbox.command(python());
    example.args(["-c", &program.replace("127.0.0.1:7400", &store.grpc)]);
    example.env("TERCET_TOKEN", TOKEN).env("no_grpc_proxy", "127.0.0.1");
    let printed = run(&mut example).await.succeeded();
    assert_eq!(Some(printed.trim_end()), page.blocks_in("text").next());
}

#[test]
fn every_rust_example_is_one_that_runs() {
    // rustfmt breaks lines by their depth, and ends a broken list with a comma.
    let bare = |code: &str| code.replace(|c: char| c.is_whitespace() || c == ',', "");
    let (page, here) = (Page::read(PAGE), bare(include_str!("api.rs")));
    assert_ne!(page.blocks_in("rust").count(), 0);
    for example in page.blocks_in("rust") {
        assert!(here.contains(&bare(example)), "this is not in {}:\n{example}", file!());
    }
}

#[tokio::test]
async fn the_rust_examples_work() {
    let store = Router::serve(&["--admin-token", TOKEN]).await;
    soon("the examples end", examples([store.endpoint()], TOKEN)).await.unwrap();
}

async fn examples(routers: [String; 1], token: &str) -> Result<()> {
    let timeout = Duration::from_secs(30);
    let client = Client::builder().endpoints(routers).token(token).timeout(timeout).build()?;

    let knows = Triple::parse("alice", "knows", "bob")?;
    let commit = client.transact(Transaction::new().assert(&knows).note("they met")).await?;

    let alice = Pattern::new(Some("alice".parse()?), None, None);
    let answer = client.query(&alice).at(Snapshot::AsOf(commit.tx)).limit(100).all().await?;
    assert_eq!(answer.triples, [knows]);

    read_then_write(&client).await?;
    streams(&client, alice).await?;
    kinds(&client).await?;
    raw_keys(&client).await?;
    loading(&client, &[Triple::parse("a", "p", "1")?, Triple::parse("a", "p", "2")?]).await?;
    sparql(&client).await
}

async fn read_then_write(client: &Client) -> Result<()> {
    let owner = &Pattern::new(Some("lock".parse()?), Some("owner".parse()?), None);
    let mine = &Triple::parse("lock", "owner", "alice")?;
    client
        .transact_with(|reads| async move {
            let free = reads.count(owner).await? == 0;
            Ok(if free { Transaction::new().assert(mine) } else { Transaction::new() })
        })
        .await?;
    assert_eq!(client.query(owner).all().await?.triples, std::slice::from_ref(mine));
    Ok(())
}

async fn streams(client: &Client, alice: Pattern) -> Result<()> {
    let mut triples = client.query(&alice).stream().await?;
    while let Some(batch) = triples.next().await? {
        batch.iter().for_each(|triple| println!("{}", triple.object));
    }

    let later = client.assert(&Triple::parse("alice", "knows", "carol")?).await?;

    // Every change since that answer, with no gap.
    let mut watcher = client.watch(&alice).from(triples.tx().next()).start().await?;
    loop {
        if let Some(set) = watcher.next().await?.change_sets.first() {
            assert_eq!(set.tx, later.tx);
            return Ok(());
        }
    }
}

async fn kinds(client: &Client) -> Result<()> {
    let (alice, owns): (Term, Term) = ("alice".parse()?, "owns".parse()?);
    client.define(&owns, Definition::new("counter")).await?;
    assert_eq!(client.increment(&alice, &owns, 5).await?, 5);

    let top = client.search(&owns).range(ValueRange::all(), Order::Descending).limit(10);
    assert_eq!(top.all().await?.items[0].subject, alice);
    Ok(())
}

async fn raw_keys(client: &Client) -> Result<()> {
    let (key, value) = (Cid::of(b"key"), Cid::of(b"value"));
    let write = Transaction::new().insert_values(key, [value]).set_metadata(key, "about");
    client.transact(write).await?;

    assert_eq!(client.lookup(key).all().await?.values, [value]);
    assert!(client.lookup(key).contains(value).await?.present);
    let following = client.key_range().first(key).limit(100).all().await?;
    assert_eq!(following.items[0].metadata.as_deref(), Some(&b"about"[..]));
    Ok(())
}

async fn loading(client: &Client, triples: &[Triple]) -> Result<()> {
    let batches = triples.chunks(65_536).map(|chunk| chunk.iter().map(Triple::as_ref).collect());
    let loaded = client.load(futures::stream::iter(batches)).note("import").finish().await?;
    let all = Pattern::new(None, Some(triples[0].predicate.clone()), None);
    let found = client.query(&all).count().await?;
    assert_eq!((Some(found.tx), found.count), (loaded.tx, triples.len() as u64));
    Ok(())
}

async fn sparql(client: &Client) -> Result<()> {
    let query = client.sparql("SELECT ?who { ?s <urn:tercet:name:owner> ?who }").read_only();
    let csv = query.accept("text/csv").send().await?.all().await?;
    assert_eq!(csv, b"who\r\nurn:tercet:name:alice\r\n");
    assert!(client.sparql("CLEAR ALL").read_only().send().await.is_err());
    Ok(())
}
