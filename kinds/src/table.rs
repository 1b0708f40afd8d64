//! The one table of kinds.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::error::excerpt;
use crate::{Kind, Refusal, bitmap, bloom, counter, geo, set, single, text, timeseries};

type Parameters = BTreeMap<String, String>;
type Built = Result<Arc<dyn Kind>, Refusal>;

/// A kind's name, the parameters that it takes, and how to make it.
type Row = (&'static str, &'static [&'static str], fn(&Parameters) -> Built);

const KINDS: &[Row] = &[
    ("set", &[], |_| Ok(Arc::new(set::Set))),
    ("single", &[], |_| Ok(Arc::new(single::Single))),
    ("counter", &[], |_| Ok(Arc::new(counter::Counter))),
    ("timeseries", &["retention_days"], |given| {
        Ok(Arc::new(timeseries::Timeseries::new(number(given, "retention_days")?)?))
    }),
    ("bloom", &["false_positive_rate"], |given| {
        Ok(Arc::new(bloom::Bloom::new(number(given, "false_positive_rate")?)?))
    }),
    ("bitmap", &[], |_| Ok(Arc::new(bitmap::Bitmap))),
    ("geo", &[], |_| Ok(Arc::new(geo::Geo))),
    ("text", &[], |_| Ok(Arc::new(text::Text))),
];

/// Makes the kind with this name and these parameters. The empty name is `set`.
///
/// ```
/// let counter = tercet_kinds::build("counter", &Default::default())?;
/// assert_eq!(counter.increment(None, 5), Some(5.into()));
/// # Ok::<(), tercet_kinds::Refusal>(())
/// ```
pub fn build(name: &str, parameters: &BTreeMap<String, String>) -> Result<Arc<dyn Kind>, Refusal> {
    let name = if name.is_empty() { "set" } else { name };
    let Some((_, known, make)) = KINDS.iter().find(|row| row.0 == name) else {
        let names = KINDS.iter().map(|row| row.0).collect::<Vec<_>>().join(", ");
        return Err(Refusal(format!("there is no kind {}; the kinds are {names}", excerpt(name))));
    };
    if let Some(unknown) = parameters.keys().find(|key| !known.contains(&key.as_str())) {
        let known = if known.is_empty() { "none".into() } else { known.join(", ") };
        return Err(Refusal(format!("it has no parameter {}; it takes {known}", excerpt(unknown))));
    }
    make(parameters)
}

fn number(parameters: &Parameters, name: &str) -> Result<Option<f64>, Refusal> {
    let parse = |text: &String| {
        let number = text.parse().ok().filter(|number: &f64| number.is_finite());
        number.ok_or_else(|| Refusal(format!("{name} must be a number, not {}", excerpt(text))))
    };
    parameters.get(name).map(parse).transpose()
}
