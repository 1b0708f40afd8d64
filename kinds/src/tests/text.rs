//! `text`.

use tercet_model::Operation;
use tercet_proto::v1::TextMode::{self, AllWords, Phrase, Prefix};
use tercet_proto::v1::search::Query;

use super::*;

pub fn text(text: &str, mode: TextMode) -> Query {
    Query::Text(v1::TextSearch { text: text.into(), mode: mode.into() })
}

fn documents<T: AsRef<str>>(texts: impl IntoIterator<Item = T>) -> Vec<(Term, Term)> {
    let literals = texts.into_iter().map(|text| Term::literal(text.as_ref()).unwrap());
    (0..).map(subject).zip(literals).collect()
}

fn words(random: &mut StdRng, counts: std::ops::Range<usize>) -> Vec<&'static str> {
    let stems = ["internationalize", "internationalized", "internationalizes", "internationaliz"];
    let vocabulary = [["a", "ab", "abc", "b"], stems].concat();
    (0..random.random_range(counts)).map(|_| pick(random, &vocabulary)).collect()
}

#[test]
fn searches_agree_with_a_scan_and_scores_ignore_sharding() {
    for mut random in seeds(4) {
        let written = documents((0..120).map(|_| words(&mut random, 0..8).join(", ")));
        let (mut whole, mut split) = (Cluster::new("text", 1), Cluster::new("text", 4));
        whole.churn(written.clone());
        let model = split.churn(written);
        for _ in 0..40 {
            let sought = words(&mut random, 1..4);
            let mode = pick(&mut random, &[AllWords, Phrase, Prefix]);
            let expected = model.iter().filter(|(_, value)| {
                let value = value.as_ref().literal_value().unwrap();
                let words: Vec<_> = value.split(", ").collect();
                let (last, others) = sought.split_last().unwrap();
                others.iter().all(|word| words.contains(word))
                    && match mode {
                        Phrase => words.windows(sought.len()).any(|run| run == sought),
                        Prefix => words.iter().any(|word| word.starts_with(last)),
                        _ => words.contains(last),
                    }
            });
            let query = text(&sought.join(" ").to_uppercase(), mode);
            let found = split.search(&query);
            assert_eq!(triples(&found), sorted(expected.cloned()), "{query:?}");
            assert!(found.is_sorted_by(|a, b| a.hit.score >= b.hit.score));
            let scores = |found: Vec<Found>| {
                sorted(
                    found.iter().map(|found| (found.triple(), found.hit.score.map(f64::to_bits))),
                )
            };
            assert_eq!(scores(found), scores(whole.first(&query, 999, 999)));
        }
    }
}

#[test]
fn matching_follows_unicode() {
    for (stored, sought, mode, matches) in [
        ("Straße", "STRASSE", AllWords, true),
        ("ΟΔΟΣ", "οδος", AllWords, true),
        ("cafe\u{301}", "CAFÉ", AllWords, true),
        ("café", "cafe", Prefix, false),
        ("ｆｕｌｌ ﬁle", "full file", Phrase, true),
        ("hy\u{AD}phen", "hyphen", AllWords, true),
        ("\"one\"\n\ttwo", "one two", Phrase, true),
        ("don't pay 3.50 é", "don't 3.50", AllWords, true),
        ("東京都に住む", "東京", AllWords, true),
        ("京都の東", "東京", AllWords, false),
        ("京都の東", "東 京", AllWords, true),
        ("東京ﾀﾜｰ", "東京タ", Prefix, true),
        ("한국어 사전", "한국", Prefix, true),
        ("a a a b", "a a b", Phrase, true),
    ] {
        let mut cluster = Cluster::new("text", 1);
        cluster.add(&documents([stored]));
        assert_eq!(cluster.search(&text(sought, mode)).len(), matches.into(), "{stored} {sought}");
    }
}

#[test]
fn rare_words_and_short_texts_rank_first() {
    let texts = ["rare rare cat", "rare cat cat", "rare cat and some more", "cat", "cat dog"];
    let mut cluster = Cluster::new("text", 3);
    cluster.add(&documents(texts));
    let order = |sought| -> Vec<_> {
        let found = cluster.search(&text(sought, AllWords));
        found.into_iter().map(|found| found.subject.unwrap()).collect()
    };
    assert_eq!(order("cat rare"), [0, 1, 2].map(subject));
    assert_eq!(order("cat"), [3, 1, 4, 0, 2].map(subject));
}

#[test]
fn a_literal_with_too_many_words_has_one_entry_and_is_still_found() {
    let long: String = (0..66_000).map(|n| format!("w{n} ")).chain(["é".into()]).collect();
    let written = documents([&long, "w65999"]);
    let mut cluster = Cluster::new("text", 1);
    cluster.add(&written);
    assert_eq!(cluster.shards[0].entries.len(), 2);
    assert_eq!(triples(&cluster.first(&text("w65999", AllWords), 9, 9)), written);
    assert_eq!(cluster.count(&text("w65999 É", Phrase)), 1);
    assert_eq!(cluster.count(&text("w2 w1", Phrase)), 0);
    cluster.write(Operation::Retract, &written);
    assert!(cluster.shards[0].entries.is_empty());
}

#[test]
fn a_count_goes_on_past_a_page_that_finds_nothing() {
    let (misses, hit) = (Term::literal("b a").unwrap(), Term::literal("a b c").unwrap());
    let mut cluster = Cluster::new("text", 1);
    cluster.add(&(0..67_000).map(|n| (subject(n), misses.clone())).collect::<Vec<_>>());
    cluster.add(&[(subject(0), hit)]);
    assert_eq!(cluster.count(&text("a b", Phrase)), 1);
    assert_eq!(cluster.count(&text("b a", Phrase)), 67_000);
}

#[test]
fn a_search_reads_only_the_entries_of_its_rarest_word() {
    let mut cluster = Cluster::new("text", 1);
    cluster.add(&documents((0..5000).map(|n| format!("common group{} item{n}", n % 100))));
    for (query, limit, hits, terms) in [
        (text("common", AllWords), 10, 10, 0),
        (text("common group7", Phrase), 999, 50, 50),
        (text("common item123", Prefix), 999, 11, 11),
    ] {
        assert_eq!(cluster.first(&query, limit, limit).len(), hits);
        assert_eq!(cluster.reads(), (hits, terms));
    }
}
