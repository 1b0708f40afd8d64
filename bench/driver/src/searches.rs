//! Selective searches, against streaming the predicate's triples and filtering them.

use anyhow::{Result, ensure};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tercet_client::{Client, Definition, Order, Point, Term, TextMode, Triple, ValueRange};

use crate::measure::{Comparison, Comparisons, check_same, load, term, timed, with_predicate};

/// About how many values a search finds.
const HITS: u64 = 10;
const WORDS_PER_LITERAL: u64 = 6;

#[derive(Clone, Copy)]
enum Kind {
    Single,
    Geo,
    Text,
}

enum Question {
    Between(i64, i64),
    /// Its south-west and north-east corners.
    Within(Point, Point),
    Word(String),
}

impl Kind {
    /// Of the predicate too.
    fn name(self) -> &'static str {
        match self {
            Self::Single => "single",
            Self::Geo => "geo",
            Self::Text => "text",
        }
    }

    /// One subject's value, among this many values.
    fn value(self, subject: u64, values: u64) -> Term {
        let mut rng = StdRng::seed_from_u64(subject);
        match self {
            Self::Single => rng.random_range(0..values as i64).into(),
            Self::Geo => {
                let (x, y) = (rng.random_range(-180.0..180.0), rng.random_range(-90.0..90.0));
                term(&format!("\"POINT({x:.5} {y:.5})\""))
            }
            Self::Text => {
                let vocabulary = (values * WORDS_PER_LITERAL).div_ceil(HITS);
                let word = |_| format!("w{}", rng.random_range(0..vocabulary));
                let words: Vec<_> = (0..WORDS_PER_LITERAL).map(word).collect();
                term(&format!("\"{}\"", words.join(" ")))
            }
        }
    }

    /// A question that this value answers.
    fn question(self, value: &str, values: u64) -> Option<Question> {
        Some(match self {
            Self::Single => {
                let least = value.parse().ok()?;
                Question::Between(least, least + HITS as i64 - 1)
            }
            Self::Geo => {
                let ((x, y), reach) = (point(value)?, (HITS as f64 / values as f64).sqrt() / 2.0);
                let corner = |reach: f64| {
                    let (x, y) = (x + 360.0 * reach, y + 180.0 * reach);
                    Point::new(x.clamp(-180.0, 180.0), y.clamp(-90.0, 90.0))
                };
                Question::Within(corner(-reach), corner(reach))
            }
            Self::Text => Question::Word(value.split(' ').next()?.into()),
        })
    }
}

/// No literal here has an escape, so the scan is spared parsing and copying them.
fn lexical(spelling: &str) -> &str {
    spelling.split('"').nth(1).unwrap_or_default()
}

fn point(value: &str) -> Option<(f64, f64)> {
    let (x, y) = value.strip_prefix("POINT(")?.strip_suffix(')')?.split_once(' ')?;
    Some((x.parse().ok()?, y.parse().ok()?))
}

impl Question {
    fn is_answered_by(&self, value: &str) -> bool {
        match self {
            Self::Between(min, max) => value.parse().is_ok_and(|n| (*min..=*max).contains(&n)),
            Self::Within(low, high) => point(value).is_some_and(|(x, y)| {
                (low.longitude..=high.longitude).contains(&x)
                    && (low.latitude..=high.latitude).contains(&y)
            }),
            Self::Word(wanted) => value.split(' ').any(|word| word == wanted),
        }
    }

    async fn search(&self, client: &Client, predicate: &str) -> Result<Vec<Term>> {
        let searches = client.search(&term(predicate));
        let search = match self {
            Self::Between(min, max) => {
                let values = ValueRange::all().at_least(&(*min).into()).at_most(&(*max).into());
                searches.range(values, Order::Ascending)
            }
            Self::Within(low, high) => searches.within_box(*low, *high),
            Self::Word(word) => {
                let found = searches.text(word, TextMode::AllWords).all().await?;
                return Ok(found.items.into_iter().map(|hit| hit.subject).collect());
            }
        };
        Ok(search.all().await?.items.into_iter().map(|hit| hit.subject).collect())
    }

    async fn scan(&self, client: &Client, predicate: &str) -> Result<Vec<Term>> {
        let mut triples = client.query(&with_predicate(predicate)).stream().await?;
        let mut subjects = Vec::new();
        while let Some(batch) = triples.next().await? {
            let found =
                batch.iter().filter(|one| self.is_answered_by(lexical(one.object.as_str())));
            subjects.extend(found.map(|one| one.subject.to_term()));
        }
        Ok(subjects)
    }
}

pub async fn run(client: &Client, values: u64, questions: usize) -> Result<Comparisons> {
    let kinds = [("Range", Kind::Single), ("Box", Kind::Geo), ("Word", Kind::Text)];
    for (_, kind) in kinds {
        let predicate = term(kind.name());
        client.define(&predicate, Definition::new(kind.name())).await?;
        let make =
            |n| Triple::new(term(&format!("s{n}")), predicate.clone(), kind.value(n, values));
        load(client, values, make).await?;
    }
    let mut comparisons = Comparisons::new();
    for (label, kind) in kinds {
        comparisons.insert(label.into(), compare(client, kind, values, questions).await?);
    }
    Ok(comparisons)
}

/// Asks each question once in each way. The first one only warms up.
async fn compare(client: &Client, kind: Kind, values: u64, questions: usize) -> Result<Comparison> {
    let (mut rng, mut comparison) = (StdRng::seed_from_u64(1), Comparison::default());
    for round in 0..=questions {
        let subject = rng.random_range(0..values);
        let question = kind.question(lexical(kind.value(subject, values).as_str()), values);
        let question = question.expect("a generated value can be read back");
        let (searched, search_micros) = timed(question.search(client, kind.name())).await?;
        let (scanned, scan_micros) = timed(question.scan(client, kind.name())).await?;
        ensure!(scanned.contains(&term(&format!("s{subject}"))), "the scan missed s{subject}");
        check_same(searched, scanned, kind.name())?;
        if round > 0 {
            comparison.measured.push(search_micros);
            comparison.baseline.push(scan_micros);
        }
    }
    Ok(comparison)
}
