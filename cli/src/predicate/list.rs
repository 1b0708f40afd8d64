//! `predicate list`.

use anyhow::Result;
use clap::Args;
use indicatif::HumanCount;
use serde_json::{Value, json};
use tercet_client::{Client, Definition, PredicateStatus, Term};

use crate::console::{escape_controls, print};
use crate::format::table;
use crate::options::parse_term;

#[derive(Args)]
pub struct List {
    /// Only these predicates [default: all that are registered or have triples]
    #[arg(value_parser = parse_term)]
    p: Vec<Term>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl List {
    pub async fn run(self, client: &Client) -> Result<()> {
        let predicates = client.list_predicates(&self.p).await?;
        if self.json {
            return print(&format!("{}\n", predicates.iter().map(to_json).collect::<Value>()));
        }
        let head = ["PREDICATE", "TRIPLES", "SUBJECTS (ESTIMATE)", "OBJECTS (ESTIMATE)", "KIND"];
        let rows = [head.map(String::from)].into_iter().chain(predicates.iter().map(to_row));
        print(&table(&rows.collect::<Vec<_>>()))
    }
}

fn to_json(status: &PredicateStatus) -> Value {
    let mut json = definition_json(&status.definition);
    json["predicate"] = status.predicate.as_str().into();
    json["pending"] = status.pending.as_ref().map(definition_json).into();
    json["triples"] = status.triples.into();
    json["estimated_subjects"] = status.subjects.into();
    json["estimated_objects"] = status.objects.into();
    json
}

fn definition_json(definition: &Definition) -> Value {
    json!({
        "kind": definition.kind,
        "parameters": definition.parameters,
        "no_history": definition.no_history,
        "reverse": !definition.no_reverse,
    })
}

fn to_row(status: &PredicateStatus) -> [String; 5] {
    let mut kind = definition_text(&status.definition);
    if let Some(pending) = &status.pending {
        kind += &format!(", becoming {}", definition_text(pending));
    }
    let [triples, subjects, objects] =
        [status.triples, status.subjects, status.objects].map(|n| HumanCount(n).to_string());
    [status.predicate.to_string(), triples, subjects, objects, escape_controls(&kind).into()]
}

/// A definition as `predicate set` takes it.
fn definition_text(definition: &Definition) -> String {
    let mut text = definition.kind.clone();
    for (name, value) in &definition.parameters {
        text += &format!(" --{} {}", name.replace('_', "-"), value.trim());
    }
    text.extend(definition.no_history.then_some(" --no-history"));
    text.extend(definition.no_reverse.then_some(" --no-reverse"));
    text
}
