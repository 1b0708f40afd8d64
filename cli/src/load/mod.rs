//! `load`: files in, transactions out.
//!
//! One thread parses while the main one sends. `source` opens the files, `ntriples` and `turtle`
//! cut them into batches of terms spelt by `spelling`, and `progress` keeps track of what the store
//! has acknowledged. A batch is one transaction and never spans files. The batch that holds an
//! error is dropped whole.

mod ntriples;
mod progress;
mod source;
mod spelling;
mod turtle;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use clap::Args;
use futures::StreamExt;
use tercet_client::{Batch, Client, Outcome};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use self::ntriples::NTriplesReader;
use self::progress::{Mark, Progress};
use self::source::{Format, Source};
use self::spelling::Speller;
use self::turtle::TurtleReader;
use crate::console::{is_terminal, print, say};
use crate::signals::StopSignals;

#[derive(Args)]
pub struct Load {
    /// Files ending in .nt or .ttl, or - for standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The format of every file [default: by extension, and ttl for a pipe]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// What Turtle's relative IRIs are resolved against [default: the file's URL]
    #[arg(long, value_name = "IRI", value_parser = turtle::parse_base)]
    base: Option<String>,
    /// Text to show with each transaction in the history
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    note: Option<String>,
    /// The most triples in one transaction
    #[arg(long, value_name = "N", default_value = "65536")]
    batch_size: NonZeroUsize,
}

/// What is wrong with a file, and where. Lines and columns count from 1.
#[derive(Debug, thiserror::Error)]
enum ReadError {
    #[error("{line}:{column}: {message}")]
    Syntax { line: u64, column: u64, message: String },
    #[error(" {0}")]
    Unplaced(String),
    #[error(" {0}")]
    Io(#[from] std::io::Error),
}

impl ReadError {
    fn syntax(line: u64, column: u64, message: &str) -> Self {
        // A parser's message may quote a term of many megabytes.
        let mut message = message[..message.floor_char_boundary(300)].replace('\n', "\\n");
        if message.to_ascii_lowercase().contains("utf-8") {
            message += "\nThe file must be UTF-8. Convert it, as with `iconv -f latin1 -t utf-8`.";
        }
        Self::Syntax { line, column, message }
    }
}

/// One file's triples.
trait Reader {
    /// The next batch, which is never empty, or `None` at the end of the file.
    fn next_batch(&mut self) -> Result<Option<Batch>, ReadError>;

    /// The line on which the last batch ended, if the format can tell.
    fn line(&self) -> Option<u64>;
}

impl Load {
    pub async fn run(self, client: &Client) -> Result<()> {
        let sources = self.files.iter().map(|path| Source::check(path, self.format));
        let sources = sources.collect::<Result<Vec<_>>>();
        let sources = sources.map_err(|error| anyhow!("{error:#}\nNothing was committed."))?;
        let progress = Arc::new(Progress::new(&sources));
        let mut signals = StopSignals::catch()?;

        let (sender, mut receiver) = mpsc::channel(1);
        let parser = Parser { base: self.base, batch_size: self.batch_size.get(), sender };
        let marks = progress.clone();
        // Not a blocking task: the runtime would wait for one that is stuck on standard input.
        let parser = std::thread::Builder::new()
            .spawn(move || parser.run(sources, &marks))
            .context("cannot start the parser")?;

        let interrupted = CancellationToken::new();
        let batches = futures::stream::poll_fn(|context| receiver.poll_recv(context));
        let batches = batches.take_until(interrupted.cancelled());
        let mut load = client.load(batches).note(self.note.unwrap_or_default());
        let result = loop {
            tokio::select! {
                next = load.next() => match next {
                    Ok(Some(_)) => progress.acknowledge(),
                    Ok(None) if interrupted.is_cancelled() => {
                        break Err((anyhow!("interrupted"), Outcome::NotCommitted));
                    }
                    Ok(None) => {
                        let parsed = parser.join().unwrap_or(Err(anyhow!("the parser failed")));
                        break parsed.map_err(|error| (error, Outcome::NotCommitted));
                    }
                    Err(error) => break Err((anyhow!("{error}"), error.outcome())),
                },
                // The first signal waits for the batches under way, so that the report is exact.
                () = signals.next() => {
                    if interrupted.is_cancelled() {
                        break Err((anyhow!("interrupted"), Outcome::Unknown));
                    }
                    interrupted.cancel();
                }
            }
        };

        progress.hide();
        let loaded = load.loaded();
        result.map_err(|(error, outcome)| {
            anyhow!("{error:#}\n{}", progress.after_failure(loaded.tx, outcome))
        })?;
        say(&progress.after_success(loaded.tx));
        match loaded.tx {
            Some(tx) if !is_terminal() => print(&format!("{tx}\n")),
            _ => Ok(()),
        }
    }
}

struct Parser {
    base: Option<String>,
    batch_size: usize,
    sender: mpsc::Sender<Batch>,
}

impl Parser {
    fn run(self, sources: Vec<Source>, progress: &Progress) -> Result<()> {
        for (file, source) in sources.into_iter().enumerate() {
            let (name, format) = (source.name.clone(), source.format);
            let base = self.base.clone().or_else(|| source.url.clone());
            let located = |error: ReadError| anyhow!("{name}:{error}");
            let input = progress.track(source.open()?);
            let speller = Speller::new(rand::random());
            let mut reader: Box<dyn Reader> = match format {
                Format::Nt => Box::new(NTriplesReader::new(input, speller, self.batch_size)),
                Format::Ttl => Box::new(
                    TurtleReader::new(input, base, speller, self.batch_size).map_err(located)?,
                ),
            };
            while let Some(batch) = reader.next_batch().map_err(located)? {
                progress.expect(Mark { file, triples: batch.len() as u64, line: reader.line() });
                self.sender.blocking_send(batch).map_err(|_| anyhow!("the load has stopped"))?;
            }
            progress.end_of_file();
        }
        Ok(())
    }
}
