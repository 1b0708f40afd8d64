//! Files that declare many predicates. The three formats have one shape.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::marker::PhantomData;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::ValueEnum;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use tercet_client::{Definition, Term};

use crate::input::Text;

#[derive(Debug, Clone, Copy, ValueEnum)]
pub enum Format {
    Toml,
    #[value(alias = "yml")]
    Yaml,
    Json,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `predicates`")]
struct Ontology {
    #[serde(default, deserialize_with = "each_key_once")]
    prefixes: BTreeMap<String, String>,
    #[serde(deserialize_with = "each_key_once")]
    predicates: BTreeMap<String, Entry>,
}

/// A definition as people write it.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Declaration {
    pub kind: String,
    pub retention_days: Option<f64>,
    pub false_positive_rate: Option<f64>,
    pub no_history: bool,
    pub reverse: bool,
}

impl Default for Declaration {
    fn default() -> Self {
        Self {
            kind: Definition::default().kind,
            retention_days: None,
            false_positive_rate: None,
            no_history: false,
            reverse: true,
        }
    }
}

impl From<Declaration> for Definition {
    fn from(declared: Declaration) -> Self {
        let mut definition = Self::new(declared.kind);
        (definition.no_history, definition.no_reverse) = (declared.no_history, !declared.reverse);
        for (name, value) in [
            ("retention_days", declared.retention_days),
            ("false_positive_rate", declared.false_positive_rate),
        ] {
            definition.parameters.extend(value.map(|value| (name.into(), value.to_string())));
        }
        definition
    }
}

/// A declaration, or a kind alone. An untagged enum would lose the cause and place of a mistake.
#[derive(Default)]
struct Entry(Declaration);

impl<'de> Deserialize<'de> for Entry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

impl<'de> Visitor<'de> for Entry {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a kind, or a table with `kind`")
    }

    fn visit_str<E: de::Error>(self, kind: &str) -> Result<Self, E> {
        Ok(Self(Declaration { kind: kind.into(), ..self.0 }))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self, A::Error> {
        Declaration::deserialize(MapAccessDeserializer::new(map)).map(Self)
    }
}

/// Reads a table. Left to themselves, JSON and YAML let the last of two equal keys win.
fn each_key_once<'de, D: Deserializer<'de>, V: Deserialize<'de>>(
    deserializer: D,
) -> Result<BTreeMap<String, V>, D::Error> {
    struct Table<V>(PhantomData<V>);

    impl<'de, V: Deserialize<'de>> Visitor<'de> for Table<V> {
        type Value = BTreeMap<String, V>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a table")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            let mut table = BTreeMap::new();
            while let Some(key) = map.next_key::<String>()? {
                if table.contains_key(&key) {
                    return Err(de::Error::custom(format!("{key:?} is declared twice")));
                }
                table.insert(key, map.next_value()?);
            }
            Ok(table)
        }
    }

    deserializer.deserialize_map(Table(PhantomData))
}

/// What messages call a file, and the definitions in it.
pub fn read(path: &Path, format: Option<Format>) -> Result<(String, Vec<(Term, Definition)>)> {
    let by_extension = || Format::from_str(path.extension()?.to_str()?, true).ok();
    let Text { name, text } = Text::read(path)?;
    let format = format.or_else(by_extension).with_context(|| {
        format!("{name} does not end in .toml, .yaml or .json: give --format toml, yaml or json")
    })?;
    let definitions = parse(&name, &text, format)?;
    Ok((name, definitions))
}

fn parse(name: &str, text: &str, format: Format) -> Result<Vec<(Term, Definition)>> {
    let Ontology { prefixes, predicates } =
        deserialize(text, format).map_err(|(place, cause)| match place {
            Some((line, column)) => {
                let cause = cause.replacen(&format!(" at line {line} column {column}"), "", 1);
                anyhow!("{name}:{line}:{column}: {}", cause.trim_end())
            }
            None => anyhow!("{name}: {cause}"),
        })?;
    ensure!(!predicates.is_empty(), "{name} declares no predicates");
    let (mut definitions, mut seen) = (Vec::new(), HashMap::new());
    for (key, Entry(declaration)) in predicates {
        let predicate =
            expand(&key, &prefixes).with_context(|| format!("{name}: predicate {key:?}"))?;
        if let Some(other) = seen.insert(predicate.cid(), key.clone()) {
            bail!("{name}: {other:?} and {key:?} are the same predicate");
        }
        definitions.push((predicate, declaration.into()));
    }
    Ok(definitions)
}

/// A line and a column if they are known, and the cause.
type Mistake = (Option<(usize, usize)>, String);

fn deserialize(text: &str, format: Format) -> Result<Ontology, Mistake> {
    match format {
        Format::Toml => toml::from_str(text).map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start));
            (before.map(crate::input::place_after), error.message().into())
        }),
        Format::Yaml => serde_norway::from_str(text).map_err(|error| {
            (error.location().map(|at| (at.line(), at.column())), error.to_string())
        }),
        Format::Json => serde_json::from_str(text)
            .map_err(|error| (Some((error.line(), error.column())), error.to_string())),
    }
}

/// Reads a predicate. `foaf:name` is an IRI in its own right, but in a file it is far likelier to
/// have a mistyped or forgotten prefix.
fn expand(key: &str, prefixes: &BTreeMap<String, String>) -> Result<Term> {
    ensure!(key == key.trim(), "it starts or ends with a space");
    let prefixed = key.split_once(':').filter(|_| !key.starts_with('<'));
    let Some((prefix, rest)) = prefixed.filter(|(_, rest)| !rest.starts_with("//")) else {
        return Ok(key.parse()?);
    };
    match prefixes.get(prefix) {
        Some(iri) => {
            let bare = iri.strip_prefix('<').and_then(|iri| iri.strip_suffix('>')).unwrap_or(iri);
            Ok(format!("<{bare}{rest}>").parse()?)
        }
        None if matches!(prefix, "urn" | "cid") => Ok(key.parse()?),
        None => bail!("unknown prefix {prefix:?}: declare it in `prefixes`, or write <{key}>"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TOML: &str = r#"
        [predicates]
        owns = "counter"
        "ex:temp" = { kind = "timeseries", retention_days = 30, no_history = true, reverse = false }
        [prefixes]
        ex = "http://example.org/""#;
    const YAML: &str = "
        prefixes: {ex: 'http://example.org/'}
        predicates:
          owns: counter
          ex:temp: {kind: timeseries, retention_days: 30, no_history: true, reverse: false}";
    const JSON: &str = r#"{"predicates": {
        "http://example.org/temp":
            {"kind": "timeseries", "retention_days": 30, "no_history": true, "reverse": false},
        "owns": {"kind": "counter"}}}"#;
    const ALL: [(&str, Format); 3] =
        [(TOML, Format::Toml), (YAML, Format::Yaml), (JSON, Format::Json)];

    fn mistake(text: &str, format: Format) -> String {
        format!("{:#}", parse("f", text, format).unwrap_err())
    }

    #[test]
    fn the_formats_say_the_same_with_either_line_ending() {
        let series = Definition::new("timeseries").parameter("retention_days", 30);
        let expected = [
            ("http://example.org/temp".parse().unwrap(), series.no_history().no_reverse()),
            ("owns".parse().unwrap(), Definition::new("counter")),
        ];
        for (text, format) in ALL {
            assert_eq!(parse("f", text, format).unwrap(), expected);
            assert_eq!(parse("f", &text.replace('\n', "\r\n"), format).unwrap(), expected);
        }
    }

    #[test]
    fn an_unknown_key_is_refused_with_its_line() {
        for ((text, format), line) in ALL.into_iter().zip([4, 5, 3]) {
            let error = mistake(&text.replace("reverse", "revers"), format);
            assert!(error.starts_with(&format!("f:{line}:")), "{error}");
            assert!(error.contains("unknown field `revers`"), "{error}");
        }
    }

    #[test]
    fn a_predicate_is_declared_once_however_it_is_spelt() {
        assert!(mistake("predicates: {a: geo, a: text}", Format::Yaml).contains("twice"));
        let respelt = YAML.replace("owns", "<http://example.org/temp>");
        assert!(mistake(&respelt, Format::Yaml).contains("the same predicate"));
    }

    #[test]
    fn a_mistyped_prefix_is_not_taken_for_an_iri() {
        let error = mistake(&YAML.replace("ex:temp", "xe:temp"), Format::Yaml);
        assert!(error.contains("unknown prefix \"xe\""), "{error}");
        for iri in ["<xe:temp>", "urn:a:b"] {
            assert_eq!(expand(iri, &BTreeMap::new()).unwrap(), iri.parse().unwrap());
        }
    }
}
