//! The four forms of query.

use std::io::Write;

use foldhash::HashSet;
use oxrdf::Variable;
use spargebra::algebra::GraphPattern;
use tercet_model::{Pattern, TermKind, Triple};

use crate::algebra::{Node, Translator};
use crate::error::{Stop, finished};
use crate::format::{GraphWriter, SolutionWriter, write_boolean};
use crate::memory::{self, Charge};
use crate::plan::solve;
use crate::rows::{Emit, Slot};
use crate::template::Template;
use crate::value::{Value, for_each_triple};
use crate::{Error, Format, Result, Store, Wanted};

/// `CONSTRUCT` leaves out a triple that is among about this many before it. A graph is a set, so
/// a later repeat changes nothing, and remembering all would stop it from streaming.
const RECENT_TRIPLES: usize = 1 << 15;
const DESCRIBED_TOGETHER: usize = 1024;

/// A query that is ready to run.
pub struct Query {
    form: Form,
    root: Node,
    translator: Translator,
    _charge: Charge,
}

enum Form {
    Select(Vec<Variable>, Vec<Slot>),
    Ask,
    Construct(Template),
    Describe(Vec<Slot>),
}

/// The variables that a query's outermost `SELECT` names, and the pattern within it.
fn projection(mut pattern: &GraphPattern) -> (&[Variable], &GraphPattern) {
    loop {
        match pattern {
            GraphPattern::Project { variables, inner } => return (variables, inner),
            GraphPattern::Slice { inner, .. }
            | GraphPattern::Distinct { inner }
            | GraphPattern::Reduced { inner } => pattern = inner,
            _ => return (&[], pattern),
        }
    }
}

impl Query {
    /// Its columns are sorted by `place`, and otherwise keep their order.
    pub(crate) fn new(
        query: spargebra::Query,
        place: impl Fn(&str) -> Option<usize>,
        charge: Charge,
    ) -> Result<Self> {
        use spargebra::Query::{Ask, Construct, Describe, Select};
        if query.dataset().is_some() {
            return Err(Error::named_graph("FROM"));
        }
        let mut translator = Translator::new(query.base_iri().cloned());
        let (Select { pattern, .. }
        | Ask { pattern, .. }
        | Construct { pattern, .. }
        | Describe { pattern, .. }) = &query;
        let (variables, within) = projection(pattern);
        // The parser gives these a projection of every variable, which would have them all read.
        let is_bare = matches!(
            (&query, pattern),
            (Ask { .. } | Construct { .. }, GraphPattern::Project { .. })
        );
        let root = translator.node(if is_bare { within } else { pattern })?;
        let form = match &query {
            Select { .. } => {
                let mut columns = variables.to_vec();
                columns.sort_by_key(|column| place(column.as_str()));
                let slots = translator.slots(&columns)?;
                Form::Select(columns, slots)
            }
            Ask { .. } => Form::Ask,
            Construct { template, .. } => {
                Form::Construct(Template::new(&mut translator, template.iter().cloned())?)
            }
            Describe { .. } => Form::Describe(translator.slots(variables)?),
        };
        Ok(Self { form, root, translator, _charge: charge })
    }

    /// The formats that its answer can have, the default first.
    pub fn formats(&self) -> &'static [Format] {
        match self.form {
            Form::Select(..) | Form::Ask => &Format::OF_SOLUTIONS,
            Form::Construct(_) | Form::Describe(_) => &Format::OF_GRAPHS,
        }
    }

    /// Writes the answer as it is found, in one of [`Query::formats`].
    pub fn run(&self, store: &dyn Store, format: Format, out: &mut dyn Write) -> Result<()> {
        let run = |emit: &mut Emit| finished(solve(store, &self.translator, &self.root, emit));
        match &self.form {
            Form::Select(variables, slots) => {
                let mut writer = SolutionWriter::new(format, variables, out)?;
                run(&mut |rows| {
                    for (row, _) in rows.iter() {
                        writer.write(slots.iter().map(|&slot| row[slot].as_ref()))?;
                    }
                    Ok(())
                })?;
                writer.finish()
            }
            Form::Ask => {
                let mut is_found = false;
                run(&mut |_| {
                    is_found = true;
                    Err(Stop::Enough)
                })?;
                write_boolean(format, is_found, out)
            }
            Form::Construct(template) => {
                let (mut writer, mut recent) = (GraphWriter::new(format, out)?, HashSet::default());
                run(&mut |rows| {
                    for (row, _) in rows.iter() {
                        store.check()?;
                        if recent.len() > RECENT_TRIPLES {
                            recent.clear();
                        }
                        let is_new = |triple: &Triple<Value>| {
                            recent.insert(triple.each_ref().map(Value::cid))
                        };
                        template
                            .fill(row)
                            .filter(is_new)
                            .try_for_each(|triple| writer.write(triple.each_ref()))?;
                    }
                    Ok(())
                })?;
                writer.finish()
            }
            Form::Describe(slots) => {
                let (seen, charge) = Default::default();
                let mut describer =
                    Describer { store, writer: GraphWriter::new(format, out)?, seen, charge };
                run(&mut |rows| {
                    let nodes = rows
                        .iter()
                        .flat_map(|(row, _)| slots.iter().filter_map(|&slot| row[slot].clone()));
                    Ok(describer.describe(nodes.collect())?)
                })?;
                describer.writer.finish()
            }
        }
    }
}

/// Writes the triples about each node, and about the blank nodes that those lead to.
struct Describer<'a> {
    store: &'a dyn Store,
    writer: GraphWriter<'a>,
    seen: HashSet<Value>,
    charge: Charge,
}

impl Describer<'_> {
    fn describe(&mut self, mut waiting: Vec<Value>) -> Result<()> {
        while !waiting.is_empty() {
            let mut nodes = waiting.split_off(waiting.len().saturating_sub(DESCRIBED_TOGETHER));
            nodes.retain(|node| !node.is_literal() && self.seen.insert(node.clone()));
            self.charge.add(32 * nodes.len());
            let patterns = nodes.iter().map(|node| Pattern::new(Some(node.cid()), None, None));
            let wanted = Wanted { positions: [false, true, true], ..Wanted::ALL };
            for found in self.store.scan(patterns.collect(), wanted)? {
                let (index, batch) = found?;
                for_each_triple(&batch, wanted.positions, |[_, predicate, object]| {
                    let Some((predicate, object)) = predicate.zip(object) else { return Ok(()) };
                    waiting.extend(
                        (object.term().kind() == TermKind::BlankNode).then(|| object.clone()),
                    );
                    self.writer.write(Triple::new(&nodes[index], predicate, object))
                })?;
                memory::require(0)?;
            }
        }
        Ok(())
    }
}
