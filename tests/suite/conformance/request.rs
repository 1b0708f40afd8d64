//! What the runner needs to know of a query or an update. It goes by words, so that it can read
//! texts that do not parse.

use spargebra::algebra::{Expression, GraphPattern, OrderExpression};
use spargebra::{Query, SparqlParser};

use super::manifest::File;
use crate::harness::Decoy;

pub struct Request {
    pub text: String,
    pub is_update: bool,
}

impl Request {
    /// Its base, and whatever it would fetch, become addresses of the decoy.
    pub fn read(file: &File, decoy: &Decoy) -> Self {
        let mut text = format!("BASE <{}>\n{}", decoy.url(), file.text());
        let mut words = words(&text);
        words.retain(|word| !word.eq_ignore_ascii_case("SILENT"));
        for pair in words.windows(2).filter(|pair| is_one_of(&pair[0], &["LOAD", "SERVICE"])) {
            if let Some((_, remote)) = pair[1].split_once("://") {
                text = text.replace(&pair[1], &format!("<{}{remote}", decoy.url()));
            }
        }
        Self { text, is_update: file.extension() == "ru" }
    }

    /// The variables that follow `AS`.
    pub fn computed_variables(&self) -> Vec<String> {
        let words = words(&self.text);
        let pairs = words.windows(2).filter(|pair| is_one_of(&pair[0], &["AS"]));
        pairs.map(|pair| pair[1].trim_start_matches(['?', '$']).to_owned()).collect()
    }

    /// The variables that the answer is sorted by. If a key is not in the answer, all that are.
    pub fn sorted_by(&self) -> Vec<String> {
        let Ok(Query::Select { pattern, .. }) = SparqlParser::new().parse_query(&self.text) else {
            return Vec::new();
        };
        let mut pattern = &pattern;
        while let GraphPattern::Slice { inner, .. }
        | GraphPattern::Distinct { inner }
        | GraphPattern::Reduced { inner } = pattern
        {
            pattern = inner;
        }
        let GraphPattern::Project { inner, variables } = pattern else { return Vec::new() };
        let GraphPattern::OrderBy { expression, .. } = &**inner else { return Vec::new() };
        let keys = expression.iter().map(|key| {
            let (OrderExpression::Asc(key) | OrderExpression::Desc(key)) = key;
            variables.iter().find(|&shown| *key == Expression::Variable(shown.clone()))
        });
        let keys = keys.collect::<Option<Vec<_>>>().unwrap_or_else(|| variables.iter().collect());
        keys.iter().map(|key| key.as_str().to_owned()).collect()
    }
}

/// Without comments. An IRI has no spaces, so a `#` in one never starts a word.
fn words(text: &str) -> Vec<String> {
    let text = text.replace('<', " <").replace('>', "> ");
    let lines = text.lines().map(|line| line.split(|c: char| " \t(){};".contains(c)));
    let words = lines.flat_map(|line| line.take_while(|word| !word.starts_with('#')));
    words.filter(|word| !word.is_empty()).map(String::from).collect()
}

fn is_one_of(word: &str, keywords: &[&str]) -> bool {
    keywords.iter().any(|keyword| word.eq_ignore_ascii_case(keyword))
}
