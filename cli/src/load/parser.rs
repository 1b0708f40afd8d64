//! The thread that reads each file in turn, and hands on the batches that are not yet committed.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use tercet_client::{Batch, Term};
use tokio::sync::mpsc;

use super::fault::Fault;
use super::format::Format;
use super::intake::{Intake, Outlet};
use super::journal::{Commit, Journal, Plan};
use super::prefix::Prefix;
use super::progress::{Mark, Progress};
use super::source::{Opened, Source};
use super::spelling::Speller;
use super::{jsonld, ntriples, rdfxml, table, turtle};

pub struct Parser {
    pub plan: Plan,
    pub batch_size: usize,
    /// What earlier tries committed of each file.
    pub committed: BTreeMap<usize, Prefix>,
    pub journal: Arc<Journal>,
    pub progress: Arc<Progress>,
    pub sender: mpsc::Sender<Batch>,
}

impl Parser {
    pub fn run(self, sources: &[Source]) -> Result<()> {
        let is_listed = |&file: &usize| file < sources.len();
        ensure!(self.committed.keys().all(is_listed), "some files that were committed are missing");
        // The first file is about to be opened anyway.
        for source in sources.iter().skip(1).filter(|source| source.file.is_some()) {
            source
                .open(&self.plan.settings, |input| input)
                .map_err(|error| locate(source, &error))?;
        }
        for (file, source) in sources.iter().enumerate() {
            self.read(file, source).map_err(|error| locate(source, &error))?;
            self.progress.end_of_file();
        }
        Ok(())
    }

    fn read(&self, file: usize, source: &Source) -> Result<()> {
        let settings = &self.plan.settings;
        let Opened { text, encoding, format, is_guess } =
            source.open(settings, |input| Box::new(self.progress.track(input)))?;
        let committed = self.committed.get(&file).copied().unwrap_or_default();
        let mut outlet = FileOutlet {
            parser: self,
            file,
            name: &source.name,
            committed,
            read: Prefix::default(),
        };
        let base = settings.base.clone().or_else(|| source.url());
        let mut intake = Intake {
            settings,
            batch_size: self.batch_size,
            base: base.as_deref(),
            encoding,
            speller: Speller::new(self.plan.seed.wrapping_add(file as u64)),
            outlet: &mut outlet,
        };
        let result = match format {
            Format::Nt | Format::Nq => ntriples::read(text, format == Format::Nq, &mut intake),
            Format::Ttl | Format::Trig => turtle::read(text, format == Format::Trig, &mut intake),
            Format::Rdfxml => rdfxml::read(text, &mut intake),
            Format::Jsonld => jsonld::read(text, &mut intake),
            Format::Csv => table::read(text, ',', &mut intake),
            Format::Tsv => table::read(text, '\t', &mut intake),
        };
        result.map_err(|error| match Fault::within(&error).cloned() {
            Some(fault) if is_guess => {
                let guess = format!("It was read as {}: --format names another.", format.title());
                let hint =
                    fault.hint.iter().chain([&guess]).cloned().collect::<Vec<_>>().join("\n");
                Fault { hint: Some(hint), ..fault }.into()
            }
            _ => error,
        })?;
        intake.finish()?;
        outlet.read.check_end(committed)
    }
}

fn locate(source: &Source, error: &anyhow::Error) -> anyhow::Error {
    match Fault::within(error) {
        Some(fault) => anyhow!("{}:{fault}", source.name),
        None => anyhow!("{}: {error:#}", source.name),
    }
}

struct FileOutlet<'a> {
    parser: &'a Parser,
    file: usize,
    name: &'a str,
    committed: Prefix,
    read: Prefix,
}

impl Outlet for FileOutlet<'_> {
    fn send(&mut self, batch: Batch, line: Option<u64>) -> Result<()> {
        let Parser { journal, progress, sender, .. } = self.parser;
        let batch = self.read.advance(batch, self.committed)?;
        let Some(last) = batch.len().checked_sub(1) else { return Ok(()) };
        let witness = batch.get(last).map(|term| Term::from(term.cid()).to_string()).into_array();
        let commit = Commit { file: self.file, prefix: self.read, tx: 0, witness };
        journal.before_sending();
        progress.expect(Mark { commit, triples: batch.len() as u64, line });
        sender.blocking_send(batch).map_err(|_| anyhow!("the load has stopped"))
    }

    fn reject(&mut self, fault: &Fault, text: &[u8]) -> Result<()> {
        self.parser.progress.rejects().add(self.name, fault, text)
    }

    fn warn(&mut self, message: &str) {
        self.parser.progress.warn(&format!("warning: {}: {message}", self.name));
    }
}
