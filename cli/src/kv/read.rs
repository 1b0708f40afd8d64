//! Reads of raw keys.

use anyhow::Result;
use clap::{Args, Subcommand};
use tercet_client::{Cid, Client, Items, KeyEntry, KeyRange, Lookup};

use super::{Key, parse_cid};
use crate::console::print;
use crate::options::ReadFlags;
use crate::rows::{Field, RowFormat, RowFormatter};

#[derive(Subcommand)]
pub enum Command {
    /// Print a key's values in ascending order
    Get {
        #[command(flatten)]
        values: Values,
        /// How to print them
        #[arg(long, default_value = "tsv")]
        format: RowFormat,
    },
    /// Print whether a key has a value: true or false
    Contains {
        #[command(flatten)]
        key: Key,
        /// The value
        #[arg(value_parser = parse_cid)]
        value: Cid,
        #[command(flatten)]
        read: ReadFlags,
    },
    /// Print how many values a key has
    Count(Values),
    /// Print keys in ascending order, with a line for each value and one for any metadata
    Range(Range),
}

#[derive(Args)]
pub struct Values {
    #[command(flatten)]
    key: Key,
    /// Only the values greater than this one
    #[arg(long, value_name = "VALUE", value_parser = parse_cid)]
    after: Option<Cid>,
    /// Stop after this many values
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    #[command(flatten)]
    read: ReadFlags,
}

#[derive(Args)]
pub struct Range {
    /// The first key to include [default: the least]
    #[arg(value_parser = parse_cid)]
    first: Option<Cid>,
    /// The last key to include [default: the greatest]
    #[arg(value_parser = parse_cid)]
    last: Option<Cid>,
    /// Stop after this many keys
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    #[command(flatten)]
    read: ReadFlags,
    /// How to print them
    #[arg(long, default_value = "tsv")]
    format: RowFormat,
}

impl Values {
    fn lookup(&self, client: &Client) -> Lookup {
        let lookup = client.lookup(self.key.cid).at(self.read.snapshot());
        let lookup = self.after.into_iter().fold(lookup, Lookup::after);
        self.limit.into_iter().fold(lookup, Lookup::limit)
    }
}

impl Command {
    pub async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::Get { values, format } => {
                let entries = values.lookup(client).stream().await?;
                values.read.show(entries.tx());
                print_entries(entries, format, value_rows).await
            }
            Self::Contains { key, value, read } => {
                let answer = client.lookup(key.cid).at(read.snapshot()).contains(value).await?;
                read.show(answer.tx);
                print(&format!("{}\n", answer.present))
            }
            Self::Count(values) => {
                let answer = values.lookup(client).count().await?;
                values.read.show(answer.tx);
                print(&format!("{}\n", answer.count))
            }
            Self::Range(Range { first, last, limit, read, format }) => {
                let mut range = client.key_range().at(read.snapshot());
                range = first.into_iter().fold(range, KeyRange::first);
                range = last.into_iter().fold(range, KeyRange::last);
                let entries = limit.into_iter().fold(range, KeyRange::limit).stream().await?;
                read.show(entries.tx());
                print_entries(entries, format, |entry| pair_rows(entry, format)).await
            }
        }
    }
}

fn field(name: &'static str, cid: Cid) -> Field {
    (name, cid.to_string().into())
}

fn value_rows(entry: &KeyEntry) -> Vec<Vec<Field>> {
    entry.values.iter().map(|&value| vec![field("value", value)]).collect()
}

fn pair_rows(entry: &KeyEntry, format: RowFormat) -> Vec<Vec<Field>> {
    // TSV has no names to tell metadata from a value by.
    let label = if format == RowFormat::Tsv { "metadata:" } else { "" };
    let metadata = entry.metadata.iter().map(|bytes| label.to_owned() + &hex::encode(bytes));
    let values = entry.values.iter().map(|&value| field("value", value));
    let contents = metadata.map(|text| ("metadata", text.into())).chain(values);
    contents.map(|content| vec![field("key", entry.key), content]).collect()
}

async fn print_entries(
    mut entries: Items<KeyEntry>,
    format: RowFormat,
    rows: impl Fn(&KeyEntry) -> Vec<Vec<Field>>,
) -> Result<()> {
    let mut formatter = RowFormatter::new(format);
    while let Some(batch) = entries.next().await? {
        let mut text = String::new();
        batch.iter().flat_map(&rows).for_each(|row| formatter.push(&mut text, &row));
        print(&text)?;
    }
    print(formatter.end())
}
