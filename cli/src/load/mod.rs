//! `load`: files in, transactions out.
//!
//! One thread parses while the main one sends. A batch is one transaction and never spans files.
//! The batch that holds an error is dropped whole.
//!
//! - `source` finds and opens the files, `format` tells what each is, and `parser` goes through them.
//! - `ntriples`, `turtle`, `rdfxml`, `jsonld` and `table` read one family of formats each, with the
//!   help of `lines` and `window`.
//! - They give triples to the `intake`, which batches them as `spelling` says. A `fault` ends the
//!   load, or joins the `rejects`.
//! - `progress` follows what the store has acknowledged. `journal` saves that with the `settings`,
//!   and `prefix` skips it when the load is resumed.

mod fault;
mod format;
mod intake;
mod journal;
mod jsonld;
mod lines;
mod ntriples;
mod parser;
mod prefix;
mod progress;
mod rdfxml;
mod rejects;
mod settings;
mod source;
mod spelling;
mod table;
mod turtle;
mod window;

use std::collections::HashMap;
use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::{self, Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use futures::StreamExt;
use tercet_client::{Client, Outcome, Triple, TxId};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use self::journal::{Journal, Past, Plan, Record};
use self::parser::Parser;
use self::progress::Progress;
use self::rejects::Rejects;
use self::settings::Settings;
use self::source::Source;
use crate::console::{is_terminal, print, say};
use crate::signals::StopSignals;

/// The parser of JSON-LD recurses, with large frames.
const PARSER_STACK_BYTES: usize = 64 << 20;

#[derive(Args)]
pub struct Load {
    /// Files, which may be compressed, or folders, or - for standard input
    #[arg(required_unless_present = "resume", value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    settings: Settings,
    /// Finish a load that failed or was killed: the one with this id, or else the one of these files
    #[arg(long, value_name = "ID")]
    resume: Option<Option<PathBuf>>,
    /// The most triples in one transaction
    #[arg(long, value_name = "N", default_value = "65536")]
    batch_size: NonZeroUsize,
}

/// A load that is ready to run.
struct Start {
    sources: Vec<Source>,
    journal: Journal,
    past: Past,
}

impl Load {
    pub async fn run(self, client: &Client) -> Result<()> {
        let (batch_size, is_resumed) = (self.batch_size.get(), self.resume.is_some());
        let nothing = if is_resumed { "Nothing more" } else { "Nothing" };
        let Start { sources, journal, past } = (self.start(client).await)
            .map_err(|error| anyhow!("{error:#}\n{nothing} was committed."))?;
        let Past { plan, committed, last, .. } = past;
        let earlier = committed.values().map(|prefix| prefix.triples).sum();
        let rejects = Rejects::new(plan.settings.rejects.clone(), &journal.id);
        let progress = Arc::new(Progress::new(&sources, earlier, rejects));
        let (journal, note) = (Arc::new(journal), plan.settings.note.clone().unwrap_or_default());
        let mut signals = StopSignals::catch()?;

        let (sender, mut receiver) = mpsc::channel(1);
        let parser = Parser {
            plan,
            batch_size,
            committed,
            journal: journal.clone(),
            progress: progress.clone(),
            sender,
        };
        // Not a blocking task: the runtime would wait for one that is stuck on standard input.
        let parser = std::thread::Builder::new()
            .stack_size(PARSER_STACK_BYTES)
            .spawn(move || parser.run(&sources))
            .context("cannot start the parser")?;

        let interrupted = CancellationToken::new();
        let batches = futures::stream::poll_fn(|context| receiver.poll_recv(context));
        let batches = batches.take_until(interrupted.cancelled());
        let mut load = client.load(batches).note(note);
        // With an error, what became of the batches under way, unless the files are at fault.
        let result = loop {
            tokio::select! {
                next = load.next() => match next {
                    Ok(Some(loaded)) => {
                        if let Some(commit) = progress.acknowledge(loaded.tx.unwrap_or_default()) {
                            journal.record(&Record::Committed(commit));
                        }
                    }
                    Ok(None) if interrupted.is_cancelled() => {
                        break Err((anyhow!("interrupted"), Some(Outcome::NotCommitted)));
                    }
                    Ok(None) => {
                        let parsed = parser.join().unwrap_or(Err(anyhow!("the parser failed")));
                        break parsed.map_err(|error| (error, None));
                    }
                    Err(error) => break Err((anyhow!("{error}"), Some(error.outcome()))),
                },
                // The first signal waits for the batches under way, so that the report is exact.
                () = signals.next() => {
                    if interrupted.is_cancelled() {
                        break Err((anyhow!("interrupted"), Some(Outcome::Unknown)));
                    }
                    interrupted.cancel();
                }
            }
        };

        progress.hide();
        let rejected = progress.rejects().report().inspect(|report| say(report));
        result.map_err(|(error, outcome)| {
            let account = progress.after_failure(outcome.unwrap_or(Outcome::NotCommitted));
            anyhow!("{error:#}\n{account}\n{}", journal.advice(outcome.is_none()))
        })?;
        journal.remove();
        let tx = load.loaded().tx.or(last.map(|commit| TxId(commit.tx)));
        ensure!(tx.is_some() || rejected.is_none(), "everything was rejected: is --format right?");
        say(&progress.after_success(tx));
        match tx {
            Some(tx) if !is_terminal() => print(&format!("{tx}\n")),
            _ => Ok(()),
        }
    }

    async fn start(self, client: &Client) -> Result<Start> {
        let Self { mut files, mut settings, resume, .. } = self;
        // In `--resume a.nt`, what follows the flag is a file.
        let value = resume.clone().flatten();
        let id = value.as_deref().and_then(Path::to_str).filter(|value| journal::is_id(value));
        files.splice(..0, value.clone().filter(|_| id.is_none()));
        settings.rejects = settings.rejects.map(path::absolute).transpose()?;

        let reopened = resume.map(|_| Journal::reopen(id, &absolute(&files)?)).transpose()?;
        let (journal, past) = reopened.unzip();
        if let Some(past) = &past {
            settings = settings.or(&past.plan.settings);
            if files.is_empty() {
                files = past.plan.paths.iter().map(PathBuf::from).collect();
            }
        }
        let (paths, mut sources) = (absolute(&files)?, Source::list(&files, settings.format)?);
        // A file that has joined a folder since must not take the place of another.
        if let Some(Past { plan, .. }) = past.as_ref().filter(|past| past.plan.paths == paths) {
            let places: HashMap<_, usize> =
                plan.files.iter().map(OsString::as_os_str).zip(0..).collect();
            sources
                .sort_by_key(|source| places.get(source.identity()).copied().unwrap_or(usize::MAX));
        }
        if let Some(rejects) = settings.rejects.as_ref().and_then(|path| path.canonicalize().ok()) {
            let mut inputs = sources.iter().filter_map(|source| source.file.as_ref());
            ensure!(inputs.all(|(path, _)| *path != rejects), "--rejects names a file to load");
        }

        let seed = past.as_ref().map_or_else(rand::random, |past| past.plan.seed);
        let mut past = past.unwrap_or_default();
        let files = sources.iter().map(|source| source.identity().into()).collect();
        past.plan = Plan { seed, paths, files, settings };
        let journal = journal.inspect(|journal| journal.record(&Record::Plan(past.plan.clone())));
        Journal::sweep(&past.plan.paths);
        let journal = journal.unwrap_or_else(|| Journal::create(&past.plan));

        // Skipping is safe only in the store that took the triples, and that still has them.
        if let Some(last) = &past.last {
            let [subject, predicate, object] = &last.witness;
            let pattern = Triple::parse(subject, predicate, object)?.map(Some);
            let found = client.query(&pattern).count().await?;
            if found.count == 0 || found.tx < TxId(last.tx) {
                say("warning: this store lacks what was committed, so all is sent again");
                journal.record(&Record::Forgotten);
                (past.committed, past.last) = Default::default();
            }
        }
        Ok(Start { sources, journal, past })
    }
}

fn absolute(paths: &[PathBuf]) -> Result<Vec<OsString>> {
    let absolute = |path: &PathBuf| {
        let path = if path == Path::new("-") { path.clone() } else { path::absolute(path)? };
        // Its components are the same with a slash at its end as without.
        Ok(PathBuf::from_iter(path.components()).into_os_string())
    };
    paths.iter().map(absolute).collect()
}
