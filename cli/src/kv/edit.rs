//! Writes to raw keys, and the lines that stand for them in a batch.

use anyhow::{Context, Result, bail, ensure};
use tercet_client::{Cid, Client, Transaction};

use super::parse_cid;
use crate::input::Text;
use crate::write::{CommitFlags, print_tx};

pub const HELP: &str = "\
Each line is one of these, or blank, or a comment after #. Every delete takes effect first.
  insert KEY VALUE...
  delete KEY VALUE...
  delete-key KEY
  set-metadata KEY [HEX]
  delete-metadata KEY";

/// A change to one key.
#[derive(Debug, PartialEq, Eq)]
pub enum Edit {
    Insert(Vec<Cid>),
    Delete(Vec<Cid>),
    DeleteKey,
    SetMetadata(Vec<u8>),
    DeleteMetadata,
}

/// Commits edits as one transaction, whose guard is on the keys that they touch.
pub async fn commit(client: &Client, edits: Vec<(Cid, Edit)>, flags: CommitFlags) -> Result<()> {
    let mut transaction = Transaction::new();
    if let Some(tx) = flags.if_unchanged_since {
        let mut keys: Vec<_> = edits.iter().map(|(key, _)| *key).collect();
        keys.sort_unstable();
        keys.dedup();
        transaction = transaction.guard_keys(tx, keys);
    }
    for (key, edit) in edits {
        transaction = match edit {
            Edit::Insert(values) => transaction.insert_values(key, values),
            Edit::Delete(values) => transaction.delete_values(key, values),
            Edit::DeleteKey => transaction.delete_key(key),
            Edit::SetMetadata(metadata) => transaction.set_metadata(key, metadata),
            Edit::DeleteMetadata => transaction.delete_metadata(key),
        };
    }
    print_tx(&flags.commit(client, transaction).await?)
}

pub fn parse(Text { name, text }: &Text) -> Result<Vec<(Cid, Edit)>> {
    let mut edits = Vec::new();
    for (line, number) in text.lines().flat_map(|line| line.split('\r')).zip(1_u64..) {
        edits.extend(parse_line(line).with_context(|| format!("{name}:{number}"))?);
    }
    ensure!(!edits.is_empty(), "{name} has no edits");
    Ok(edits)
}

fn parse_line(line: &str) -> Result<Option<(Cid, Edit)>> {
    let words = line.split_whitespace().take_while(|word| !word.starts_with('#'));
    let words: Vec<_> = words.collect();
    let Some((&verb, rest)) = words.split_first() else { return Ok(None) };
    let cids = |words: &[&str]| words.iter().copied().map(parse_cid).collect::<Result<_>>();
    let edit = match (verb, rest) {
        ("insert", [_, _, ..]) => Edit::Insert(cids(&rest[1..])?),
        ("delete", [_, _, ..]) => Edit::Delete(cids(&rest[1..])?),
        ("delete-key", [_]) => Edit::DeleteKey,
        ("set-metadata", [_] | [_, _]) => {
            let bytes = hex::decode(rest.get(1).unwrap_or(&""));
            Edit::SetMetadata(bytes.context("metadata is written in hexadecimal")?)
        }
        ("delete-metadata", [_]) => Edit::DeleteMetadata,
        _ => bail!("this is not an edit\n{HELP}"),
    };
    Ok(Some((parse_cid(rest[0])?, edit)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: Cid = Cid([0xAB; 32]);
    const VALUE: Cid = Cid([1; 32]);

    fn batch(text: &str) -> Result<Vec<(Cid, Edit)>> {
        let text = text.replace('K', &KEY.to_string()).replace('V', &VALUE.to_string());
        parse(&Text { name: "f".into(), text })
    }

    #[test]
    fn each_line_is_one_edit() {
        let text = "# a\r\n\r\ninsert K V\tcid:V # b\r\n delete K V\rdelete-key K\n\
                    set-metadata K 00ff\nset-metadata K\ndelete-metadata K";
        let expected = [
            Edit::Insert(vec![VALUE, VALUE]),
            Edit::Delete(vec![VALUE]),
            Edit::DeleteKey,
            Edit::SetMetadata(vec![0, 255]),
            Edit::SetMetadata(Vec::new()),
            Edit::DeleteMetadata,
        ];
        assert_eq!(batch(text).unwrap(), expected.map(|edit| (KEY, edit)));
    }

    #[test]
    fn a_mistake_is_refused_with_its_line() {
        for line in ["delete K", "insert K V0", "delete-key K V", "set-metadata K xy", "K V", "x"] {
            let error = batch(&format!("insert K V\r\n{line}")).unwrap_err();
            assert_eq!(error.to_string(), "f:2", "{line}");
        }
    }
}
