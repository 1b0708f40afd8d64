//! A CID as CIDStore clients spell it.

use rmpv::ValueRef;
use tercet_model::Cid;

use super::message::field;

pub(super) const FORMS: &str = "\"E(a,b,c,d)\", \"E(a,b)\", a list of 2 or 4 integers, or a map of \
                                high, high_mid, low_mid and low, all unsigned and of 64 bits";

pub(super) fn parse(value: &ValueRef<'_>) -> Option<Cid> {
    match value {
        ValueRef::String(text) => {
            let words = text.as_str()?.strip_prefix("E(")?.strip_suffix(')')?.split(',');
            from_words(words.map(|word| word.trim().parse().ok()))
        }
        ValueRef::Array(words) => from_words(words.iter().map(ValueRef::as_u64)),
        ValueRef::Map(fields) => {
            let names = ["high", "high_mid", "low_mid", "low"];
            from_words(names.into_iter().map(|name| field(fields, name)?.as_u64()))
        }
        _ => None,
    }
}

fn from_words(given: impl Iterator<Item = Option<u64>>) -> Option<Cid> {
    let (mut words, mut count) = ([0; 4], 0);
    for word in given {
        words.rotate_left(1);
        (words[3], count) = (word?, count + 1);
    }
    matches!(count, 2 | 4).then(|| Cid::from_words(words))
}

pub(super) fn spell(cid: Cid) -> String {
    let [high, high_mid, low_mid, low] = cid.words();
    format!("E({high},{high_mid},{low_mid},{low})")
}
