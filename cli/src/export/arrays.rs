//! Plain HDF5: a table of terms, and each triple as three of its row numbers.
//!
//! Nothing is compressed, so any reader will do. Each batch is appended as it comes, and the map
//! from CIDs to rows spills to disk.

use std::path::Path;

use anyhow::{Context, Result};
use hdf5::types::VarLenUnicode;
use hdf5::{Dataset, File, H5Type};
use ndarray::ArrayView2;
use tercet_client::{Batch, TermKind, TermRef, TxId};

use crate::spill::SpillMap;

const FORMAT_VERSION: u64 = 1;
const CHUNK_ROWS: usize = 4096;

#[derive(Clone, Copy, PartialEq, H5Type)]
#[repr(u8)]
enum Kind {
    Iri = 0,
    Literal = 1,
    BlankNode = 2,
    Name = 3,
    Cid = 4,
}

pub struct Arrays {
    file: File,
    triples: Dataset,
    terms: Dataset,
    kinds: Dataset,
    cids: Dataset,
    /// Twice each term's row, plus one while it is known only as a bare CID.
    rows: SpillMap<32>,
}

impl Arrays {
    pub fn create(path: &Path, tx: TxId) -> Result<Self> {
        let file = File::create(path)?;
        for (name, value) in [("format_version", FORMAT_VERSION), ("tx", tx.0)] {
            file.new_attr::<u64>().create(name)?.write_scalar(&value)?;
        }
        Ok(Self {
            triples: table::<i64>(&file, "triples", 3)?,
            terms: column::<VarLenUnicode>(&file, "terms")?,
            kinds: column::<Kind>(&file, "kinds")?,
            cids: table::<u8>(&file, "cids", 32)?,
            rows: SpillMap::new(path.parent().context("it is in no folder")?.into()),
            file,
        })
    }

    pub fn append(&mut self, batch: &Batch) -> Result<()> {
        let (mut ids, mut new, mut cids, mut named) = (vec![], vec![], vec![], vec![]);
        for (term, cid) in batch.terms().iter().zip(batch.terms().cids()) {
            let is_bare = term.kind() == TermKind::Cid;
            let known = self.rows.get(&cid.0)?;
            let row = known.map_or(self.rows.len(), |entry| entry / 2);
            ids.push(row as i64);
            match known {
                None => {
                    new.push(term);
                    cids.push(cid.0);
                }
                // One shard may know the text of a term that another has only as a CID.
                Some(entry) if entry % 2 == 1 && !is_bare => named.push((row as usize, term)),
                Some(_) => continue,
            }
            self.rows.insert(cid.0, row * 2 + u64::from(is_bare))?;
        }
        if !new.is_empty() {
            let first = self.terms.size();
            self.terms.resize(first + new.len())?;
            self.kinds.resize(first + new.len())?;
            self.write_terms(first, &new)?;
        }
        for (row, term) in named {
            self.write_terms(row, &[term])?;
        }
        append_rows(&self.cids, &cids)?;
        let triples = batch.rows().iter().map(|row| row.map(|index| ids[index as usize]));
        append_rows(&self.triples, &Vec::from_iter(triples))
    }

    fn write_terms(&self, first: usize, terms: &[TermRef<'_>]) -> Result<()> {
        // A spelling escapes NUL, which would end the string.
        let text = terms.iter().map(|term| term.as_str().parse::<VarLenUnicode>());
        let text = text.collect::<Result<Vec<_>, _>>()?;
        self.terms.write_slice(&text, first..first + terms.len())?;
        let kinds = terms.iter().map(|term| match term.kind() {
            TermKind::Iri => Kind::Iri,
            TermKind::Literal => Kind::Literal,
            TermKind::BlankNode => Kind::BlankNode,
            TermKind::Name => Kind::Name,
            _ => Kind::Cid,
        });
        Ok(self.kinds.write_slice(&Vec::from_iter(kinds), first..first + terms.len())?)
    }

    pub fn close(self) -> Result<()> {
        // Closing a dataset reports no error, so a full disk must show here.
        self.file.flush()?;
        drop((self.triples, self.terms, self.kinds, self.cids));
        Ok(self.file.close()?)
    }
}

fn column<T: H5Type>(file: &File, name: &str) -> hdf5::Result<Dataset> {
    file.new_dataset::<T>().chunk(CHUNK_ROWS).shape(0..).create(name)
}

fn table<T: H5Type>(file: &File, name: &str, width: usize) -> hdf5::Result<Dataset> {
    file.new_dataset::<T>().chunk((CHUNK_ROWS, width)).shape((0.., width)).create(name)
}

fn append_rows<T: H5Type, const N: usize>(table: &Dataset, rows: &[[T; N]]) -> Result<()> {
    if !rows.is_empty() {
        let first = table.size() / N;
        table.resize((first + rows.len(), N))?;
        table.write_slice(ArrayView2::from(rows), (first..first + rows.len(), ..))?;
    }
    Ok(())
}
