//! Loads each system with the same data, asks it the same questions, and compares the answers.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::data::{Data, Digest, Question, Words};
use crate::systems::{Kind, Reader};

/// The median and the 99th percentile of some times, in microseconds.
#[derive(Clone, Copy)]
pub struct Spread {
    pub median: f64,
    pub p99: f64,
}

impl Spread {
    pub fn of(mut micros: Vec<f64>) -> Self {
        micros.sort_by(f64::total_cmp);
        Self { median: micros[micros.len() / 2], p99: micros[micros.len() * 99 / 100] }
    }

    /// The median of each figure over several runs.
    pub fn over(runs: impl Iterator<Item = Self> + Clone) -> Self {
        let medians = runs.clone().map(|run| run.median);
        Self { median: median(medians), p99: median(runs.map(|run| run.p99)) }
    }
}

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    Spread::of(figures.collect()).median
}

pub fn micros_since(start: Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1e6
}

/// Asks `question` of each key, and appends the time of each answer to `micros`.
pub fn ask(
    reader: &Reader,
    keys: &[Words],
    question: Question,
    micros: &mut Vec<f64>,
) -> Result<Digest> {
    keys.iter().try_fold(Digest::default(), |digest, &key| {
        let start = Instant::now();
        let answer = reader(key, question)?;
        micros.push(micros_since(start));
        Ok(digest.then(answer))
    })
}

/// Runs `work` in a new folder under `parent`, which it then removes.
pub fn in_scratch<T>(parent: &Path, work: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
    let dir = parent.join(format!("tree-{}", std::process::id()));
    fs::create_dir_all(parent)?;
    fs::create_dir(&dir)?;
    let outcome = work(&dir);
    fs::remove_dir_all(&dir)?;
    outcome
}

pub struct Trial<'a> {
    pub data: &'a Data,
    /// Each question, and how many keys it is asked of.
    pub questions: &'a [(Question, usize)],
}

pub struct Figures {
    pub kind: Kind,
    pub inserts_per_second: f64,
    pub batches: Spread,
    pub bytes_per_pair: f64,
    /// For each question, unless the system cannot answer it.
    pub reads: Vec<Option<Spread>>,
}

impl Trial<'_> {
    /// The medians of `runs` runs of each system, which take turns.
    pub fn compare(&self, kinds: &[Kind], runs: usize, work: &Path) -> Result<Vec<Figures>> {
        let (mut all, mut answers) = (Vec::new(), vec![None; self.questions.len()]);
        for run in 0..runs {
            for &kind in kinds {
                eprintln!("{} pairs, run {}: {}", self.data.len(), run + 1, kind.name());
                all.push(in_scratch(work, |dir| self.measure(kind, dir, &mut answers))?);
            }
        }
        let summarise = |&kind: &Kind| {
            let runs = all.iter().filter(move |run| run.kind == kind);
            let read = |index: usize| {
                let spreads = runs.clone().map(|run| run.reads[index]);
                Some(Spread::over(spreads.collect::<Option<Vec<_>>>()?.into_iter()))
            };
            Figures {
                kind,
                inserts_per_second: median(runs.clone().map(|run| run.inserts_per_second)),
                batches: Spread::over(runs.clone().map(|run| run.batches)),
                bytes_per_pair: median(runs.clone().map(|run| run.bytes_per_pair)),
                reads: (0..self.questions.len()).map(read).collect(),
            }
        };
        Ok(kinds.iter().map(summarise).collect())
    }

    fn measure(&self, kind: Kind, dir: &Path, answers: &mut [Option<Digest>]) -> Result<Figures> {
        let (mut system, mut batches) = (kind.open(dir)?, Vec::new());
        for batch in &self.data.batches {
            let start = Instant::now();
            system.insert(batch)?;
            batches.push(micros_since(start));
        }
        let start = Instant::now();
        system.finish()?;
        let inserting = batches.iter().sum::<f64>() + micros_since(start);
        let mut bytes = 0;
        for file in fs::read_dir(dir)? {
            bytes += file?.metadata()?.blocks() * 512;
        }

        let (reader, mut reads) = (system.reader()?, Vec::new());
        for (&(question, count), expected) in self.questions.iter().zip(answers) {
            if kind == Kind::HashMap && matches!(question, Question::Range(_)) {
                reads.push(None);
                continue;
            }
            // Other keys come first, so that each system's cache is as warm as use would make it.
            ask(&reader, &self.data.keys(count, 1), question, &mut Vec::new())?;
            let mut micros = Vec::with_capacity(count);
            let answer = ask(&reader, &self.data.keys(count, 2), question, &mut micros)?;
            ensure!(answer.values >= count as u64, "{} has lost keys", kind.name());
            ensure!(answer == *expected.get_or_insert(answer), "{} disagrees", kind.name());
            reads.push(Some(Spread::of(micros)));
        }
        let pairs = self.data.len() as f64;
        Ok(Figures {
            kind,
            inserts_per_second: pairs * 1e6 / inserting,
            batches: Spread::of(batches),
            bytes_per_pair: bytes as f64 / pairs,
            reads,
        })
    }
}
