//! Running a search, and printing its hits.

use anyhow::{Result, ensure};
use clap::Args;
use tercet_client::{
    Client, Match, Nearby, Ranked, Sample, Search, Searches, Term, Triple, ValueCount,
};

use crate::console::print;
use crate::format::TripleFormat;
use crate::options::{ReadFlags, parse_term};
use crate::rows::{Field, RowFormat, RowFormatter};
use crate::time::show_time;

/// The predicate to search, and the flags that every search takes.
#[derive(Args)]
pub struct Target {
    /// The predicate
    #[arg(value_parser = parse_term)]
    p: Term,
    #[command(flatten)]
    read: ReadFlags,
    /// Print only the number of hits
    #[arg(long)]
    count: bool,
    /// Stop after this many
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// How to print hits. nt is only for those that are triples
    #[arg(long, default_value = "tsv", hide_possible_values = true, value_name = "tsv|json|nt")]
    format: TripleFormat,
}

/// How a sort of hit is printed.
pub trait Hit: Sized + Send + 'static {
    /// Gives its subject and object, if it is a triple.
    const TRIPLE: Option<fn(&Self) -> [&Term; 2]> = None;

    fn fields(&self) -> Vec<Field>;
}

impl Target {
    /// Runs the search that `choose` picks among the predicate's.
    pub async fn print<T: Hit>(
        self,
        client: &Client,
        choose: impl FnOnce(Searches) -> Search<T>,
    ) -> Result<()> {
        let mut search = choose(client.search(&self.p)).at(self.read.snapshot());
        if let Some(limit) = self.limit {
            search = search.limit(limit);
        }
        if self.count {
            let answer = search.count().await?;
            self.read.show(answer.tx);
            return print(&format!("{}\n", answer.count));
        }
        let as_triple = T::TRIPLE.filter(|_| self.format == TripleFormat::Nt);
        ensure!(
            self.format != TripleFormat::Nt || as_triple.is_some(),
            "these hits are not triples: use --format tsv or --format json"
        );
        let format =
            if self.format == TripleFormat::Json { RowFormat::Json } else { RowFormat::Tsv };
        let mut rows = RowFormatter::new(format);
        let mut hits = search.stream().await?;
        self.read.show(hits.tx());
        while let Some(batch) = hits.next().await? {
            let mut text = String::new();
            for hit in &batch {
                match as_triple.map(|ends| ends(hit)) {
                    Some([s, o]) => {
                        Triple::new(s, &self.p, o).map(Term::as_ref).write_ntriples(&mut text)
                    }
                    None => rows.push(&mut text, &hit.fields()),
                }
            }
            print(&text)?;
        }
        print(rows.end())
    }
}

fn term(name: &'static str, term: &Term) -> Field {
    (name, term.as_str().into())
}

impl Hit for Term {
    fn fields(&self) -> Vec<Field> {
        vec![term("subject", self)]
    }
}

impl Hit for Match {
    const TRIPLE: Option<fn(&Self) -> [&Term; 2]> = Some(|hit| [&hit.subject, &hit.value]);

    fn fields(&self) -> Vec<Field> {
        vec![term("subject", &self.subject), term("value", &self.value)]
    }
}

impl Hit for Nearby {
    const TRIPLE: Option<fn(&Self) -> [&Term; 2]> = Some(|hit| [&hit.subject, &hit.value]);

    fn fields(&self) -> Vec<Field> {
        let metres = ("metres", self.metres.into());
        vec![term("subject", &self.subject), term("value", &self.value), metres]
    }
}

impl Hit for Ranked {
    const TRIPLE: Option<fn(&Self) -> [&Term; 2]> = Some(|hit| [&hit.subject, &hit.value]);

    fn fields(&self) -> Vec<Field> {
        let score = ("score", self.score.into());
        vec![term("subject", &self.subject), term("value", &self.value), score]
    }
}

impl Hit for Sample {
    fn fields(&self) -> Vec<Field> {
        vec![("time", show_time(self.time).into()), term("value", &self.value)]
    }
}

impl Hit for ValueCount {
    fn fields(&self) -> Vec<Field> {
        vec![term("value", &self.value), ("count", self.count.into())]
    }
}
