//! The stores under test, behind one interface. Each keeps a set of values for each key.

use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::ops::Bound;
use std::path::Path;

use anyhow::{Result, bail};
use heed::types::Bytes;
use heed::{CommitOrAbort, DatabaseFlags, Env, EnvOpenOptions};
use redb::{MultimapTableDefinition, ReadableDatabase, ReadableMultimapTable};
use tercet_btree::{Cache, Options, Snapshot, Store, Tree};

use crate::data::{Digest, Pair, Question, Words};

/// Room for all the data, as LMDB has in the kernel's cache.
const CACHE_BYTES: usize = 1 << 30;

pub const TREE: Tree<2, 2> = Tree::new("pairs");
const TABLE: MultimapTableDefinition<u128, u128> = MultimapTableDefinition::new("pairs");

/// Answers questions from one snapshot.
pub type Reader<'a> = Box<dyn Fn(Words, Question) -> Result<Digest> + 'a>;

pub trait System {
    /// Adds those of the sorted pairs that are absent, durably.
    fn insert(&mut self, batch: &[Pair]) -> Result<()>;
    /// Whatever follows the last batch. It counts as time spent inserting.
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
    fn reader(&self) -> Result<Reader<'_>>;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// Tercet, which tidies after the last batch as a node does when writes stop.
    Tercet,
    /// Tercet as the last batch left it.
    Untidied,
    /// Tercet with this promotion threshold.
    Promoting(usize),
    Lmdb,
    LmdbFixed,
    Redb,
    BTreeMap,
    HashMap,
}

impl Kind {
    pub fn name(self) -> String {
        match self {
            Self::Tercet => "Tercet".into(),
            Self::Untidied => "Tercet, before it tidies".into(),
            Self::Promoting(usize::MAX) => "Never promote".into(),
            Self::Promoting(threshold) => format!("Threshold {threshold}"),
            Self::Lmdb => "LMDB, DUPSORT".into(),
            Self::LmdbFixed => "LMDB, DUPSORT and DUPFIXED".into(),
            Self::Redb => "redb, multimap".into(),
            Self::BTreeMap => "`BTreeMap`, in memory".into(),
            Self::HashMap => "`HashMap`, in memory".into(),
        }
    }

    /// Makes a system in the empty folder `dir`.
    pub fn open(self, dir: &Path) -> Result<Box<dyn System>> {
        Ok(match self {
            Self::Tercet => Box::new(open_store(dir)?),
            Self::Untidied => Box::new(Untidied(open_store(dir)?)),
            Self::Promoting(threshold) => {
                let mut store = open_store(dir)?;
                store.set_promotion_threshold(threshold);
                Box::new(store)
            }
            Self::Lmdb => Box::new(Lmdb::open(dir, DatabaseFlags::empty())?),
            Self::LmdbFixed => Box::new(Lmdb::open(dir, DatabaseFlags::DUP_FIXED)?),
            Self::Redb => Box::new(
                redb::Database::builder().set_cache_size(CACHE_BYTES).create(dir.join("redb"))?,
            ),
            Self::BTreeMap => Box::new(BTreeMap::<Pair, ()>::new()),
            Self::HashMap => Box::new(HashMap::<Words, Vec<Words>>::new()),
        })
    }
}

pub fn open_store(dir: &Path) -> Result<Store> {
    Ok(Store::open(dir, Options { cache: Cache::new(CACHE_BYTES), ..Options::default() })?)
}

pub fn snapshot_reader(snapshot: Snapshot) -> Reader<'static> {
    Box::new(move |key, question| {
        Ok(match question {
            Question::Values(limit) => Digest::of(snapshot.get(TREE, key).take(limit))?,
            Question::Range(limit) => {
                let pairs = snapshot.key_range(TREE, key..).take(limit);
                Digest::of(pairs.map(|pair| pair.map(|pair| pair.value)))?
            }
        })
    })
}

impl System for Store {
    fn insert(&mut self, batch: &[Pair]) -> Result<()> {
        self.apply(TREE, Vec::new(), batch.to_vec())?;
        Ok(self.checkpoint(0, Vec::new())?)
    }

    fn finish(&mut self) -> Result<()> {
        while self.is_untidy() {
            let done = self.begin_checkpoint(0, Vec::new()).tidying().write()?;
            self.finish_checkpoint(done)?;
        }
        Ok(())
    }

    fn reader(&self) -> Result<Reader<'_>> {
        Ok(snapshot_reader(self.snapshot()))
    }
}

struct Untidied(Store);

impl System for Untidied {
    fn insert(&mut self, batch: &[Pair]) -> Result<()> {
        System::insert(&mut self.0, batch)
    }

    fn reader(&self) -> Result<Reader<'_>> {
        self.0.reader()
    }
}

fn number([high, low]: Words) -> u128 {
    u128::from(high) << 64 | u128::from(low)
}

fn words(number: u128) -> Words {
    [(number >> 64) as u64, number as u64]
}

struct Lmdb {
    env: Env,
    pairs: heed::Database<'static, Bytes, Bytes>,
}

impl Lmdb {
    fn open(dir: &Path, flags: DatabaseFlags) -> Result<Self> {
        // SAFETY: the folder is new, and nothing else opens or changes its files.
        let env = unsafe { EnvOpenOptions::new().map_size(64 << 30).max_dbs(1).open(dir)? };
        let created =
            env.create_databases_and_commit(env.write_txn()?, |opener, transaction| {
                let mut options = opener.database_options().types::<Bytes, Bytes>();
                options.name("pairs").flags(DatabaseFlags::DUP_SORT | flags);
                options.create(transaction).map(CommitOrAbort::<_, ()>::Commit)
            })?;
        let pairs = created.unwrap_commit();
        Ok(Self { env, pairs })
    }
}

impl System for Lmdb {
    fn insert(&mut self, batch: &[Pair]) -> Result<()> {
        let mut transaction = self.env.write_txn()?;
        for pair in batch {
            let [key, value] = [pair.key, pair.value].map(|words| number(words).to_be_bytes());
            self.pairs.put(&mut transaction, &key, &value)?;
        }
        Ok(transaction.commit()?)
    }

    fn reader(&self) -> Result<Reader<'_>> {
        #[inline]
        fn value(entry: heed::Result<(&[u8], &[u8])>) -> Result<Words> {
            Ok(words(u128::from_be_bytes(entry?.1.try_into()?)))
        }
        let transaction = self.env.read_txn()?;
        Ok(Box::new(move |key, question| {
            let key = &number(key).to_be_bytes()[..];
            match question {
                Question::Values(limit) => match self.pairs.get_duplicates(&transaction, key)? {
                    Some(entries) => Digest::of(entries.take(limit).map(value)),
                    None => Ok(Digest::default()),
                },
                Question::Range(limit) => {
                    let from = (Bound::Included(key), Bound::Unbounded);
                    Digest::of(self.pairs.range(&transaction, &from)?.take(limit).map(value))
                }
            }
        }))
    }
}

impl System for redb::Database {
    fn insert(&mut self, batch: &[Pair]) -> Result<()> {
        let transaction = self.begin_write()?;
        let mut table = transaction.open_multimap_table(TABLE)?;
        for pair in batch {
            table.insert(number(pair.key), number(pair.value))?;
        }
        drop(table);
        Ok(transaction.commit()?)
    }

    fn reader(&self) -> Result<Reader<'_>> {
        fn first(values: redb::MultimapValue<'_, u128>, limit: usize) -> Result<Digest> {
            Ok(Digest::of(values.take(limit).map(|value| value.map(|v| words(v.value()))))?)
        }
        let table = self.begin_read()?.open_multimap_table(TABLE)?;
        Ok(Box::new(move |key, question| match question {
            Question::Values(limit) => first(table.get(number(key))?, limit),
            Question::Range(limit) => {
                let mut digest = Digest::default();
                'keys: for entry in table.range(number(key)..)? {
                    for value in entry?.1 {
                        digest =
                            digest.then(Digest::of([value.map(|v| words(v.value()))].into_iter())?);
                        if digest.values == limit as u64 {
                            break 'keys;
                        }
                    }
                }
                Ok(digest)
            }
        }))
    }
}

impl System for BTreeMap<Pair, ()> {
    fn insert(&mut self, batch: &[Pair]) -> Result<()> {
        self.extend(batch.iter().map(|&pair| (pair, ())));
        Ok(())
    }

    fn reader(&self) -> Result<Reader<'_>> {
        Ok(Box::new(|key, question| {
            let pairs = self.range(Pair::new(key, [0, 0])..).map(|(pair, ())| pair);
            let value = |pair: &Pair| Ok::<_, Infallible>(pair.value);
            Ok(match question {
                Question::Values(limit) => {
                    Digest::of(pairs.take_while(|pair| pair.key == key).take(limit).map(value))?
                }
                Question::Range(limit) => Digest::of(pairs.take(limit).map(value))?,
            })
        }))
    }
}

/// Each key has a sorted vector.
impl System for HashMap<Words, Vec<Words>> {
    fn insert(&mut self, batch: &[Pair]) -> Result<()> {
        for pairs in batch.chunk_by(|a, b| a.key == b.key) {
            let values = self.entry(pairs[0].key).or_default();
            values.extend(pairs.iter().map(|pair| pair.value));
            values.sort();
            values.dedup();
        }
        Ok(())
    }

    fn reader(&self) -> Result<Reader<'_>> {
        Ok(Box::new(|key, question| {
            let Question::Values(limit) = question else { bail!("a hash map has no order") };
            let values = self.get(&key).into_iter().flatten().take(limit);
            Ok(Digest::of(values.map(|&value| Ok::<_, Infallible>(value)))?)
        }))
    }
}
