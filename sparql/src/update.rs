//! SPARQL Update. A request only works out its changes; its caller commits them.

use oxrdf::BlankNode;
use spargebra::GraphUpdateOperation as Parsed;
use spargebra::algebra::GraphTarget;
use spargebra::term::{GraphName, GraphNamePattern, QuadPattern, TriplePattern};
use tercet_model::{Cid, Pattern, Triple};

use crate::algebra::{Node, Translator};
use crate::error::finished;
use crate::memory::{self, Charge};
use crate::overlay::Overlay;
use crate::plan::{only_pattern, solve};
use crate::statistics::constants;
use crate::template::Template;
use crate::value::Value;
use crate::{Changes, Error, Result, Store};

/// An update that is ready to run, any number of times.
pub struct Update {
    steps: Vec<Step>,
    _charge: Charge,
}

enum Step {
    Insert(Vec<Triple<Value>>),
    Delete(Vec<Triple<Value>>),
    Sweep(Pattern<Cid>),
    Modify(Box<Modify>),
}

struct Modify {
    delete: Template,
    insert: Template,
    root: Node,
    translator: Translator,
}

impl Update {
    pub(crate) fn new(update: spargebra::Update, charge: Charge) -> Result<Self> {
        let (mut steps, mut nodes) = (Vec::new(), foldhash::HashMap::<BlankNode, Value>::default());
        let mut value = |term: oxrdf::Term| match term {
            oxrdf::Term::BlankNode(label) => {
                nodes.entry(label).or_insert_with(Value::new_blank_node).clone()
            }
            term => Value::of(&term),
        };
        let mut triple = |graph, terms: [oxrdf::Term; 3]| match graph {
            GraphName::DefaultGraph => Ok(terms.map(&mut value).into()),
            GraphName::NamedNode(_) => Err(Error::named_graph("GRAPH")),
        };
        for operation in update.operations {
            steps.push(match operation {
                Parsed::InsertData { data } => Step::Insert(
                    (data.into_iter())
                        .map(|one| {
                            triple(
                                one.graph_name,
                                [one.subject.into(), one.predicate.into(), one.object],
                            )
                        })
                        .collect::<Result<_>>()?,
                ),
                Parsed::DeleteData { data } => Step::Delete(
                    (data.into_iter())
                        .map(|one| {
                            triple(
                                one.graph_name,
                                [one.subject.into(), one.predicate.into(), one.object.into()],
                            )
                        })
                        .collect::<Result<_>>()?,
                ),
                Parsed::DeleteInsert { using: Some(_), .. } => {
                    return Err(Error::named_graph("WITH or USING"));
                }
                Parsed::DeleteInsert { delete, insert, pattern, .. } => {
                    let mut graphs = delete
                        .iter()
                        .map(|one| &one.graph_name)
                        .chain(insert.iter().map(|one| &one.graph_name));
                    if graphs.any(|graph| *graph != GraphNamePattern::DefaultGraph) {
                        return Err(Error::named_graph("the update"));
                    }
                    let mut translator = Translator::new(update.base_iri.clone());
                    // `COPY <g> TO DEFAULT` comes as a clearing and then a read of `<g>`.
                    translator.refuses_graphs = true;
                    let root = translator.node(&pattern)?;
                    let is_delete_only = insert.is_empty();
                    let delete = delete.into_iter().map(|one| TriplePattern {
                        subject: one.subject.into(),
                        predicate: one.predicate,
                        object: one.object.into(),
                    });
                    let insert = insert.into_iter().map(
                        |QuadPattern { subject, predicate, object, .. }| TriplePattern {
                            subject,
                            predicate,
                            object,
                        },
                    );
                    let (delete, insert) = (
                        Template::new(&mut translator, delete)?,
                        Template::new(&mut translator, insert)?,
                    );
                    match swept(&delete, &root).filter(|_| is_delete_only) {
                        Some(pattern) => Step::Sweep(pattern),
                        None => Step::Modify(Box::new(Modify { delete, insert, root, translator })),
                    }
                }
                Parsed::Clear { graph, silent } | Parsed::Drop { graph, silent } => match graph {
                    GraphTarget::DefaultGraph | GraphTarget::AllGraphs => Step::Sweep(Pattern::ANY),
                    GraphTarget::NamedNode(_) if !silent => {
                        return Err(Error::named_graph("CLEAR or DROP"));
                    }
                    GraphTarget::NamedNode(_) | GraphTarget::NamedGraphs => continue,
                },
                Parsed::Create { silent: true, .. } | Parsed::Load { silent: true, .. } => continue,
                Parsed::Create { .. } => return Err(Error::named_graph("CREATE")),
                Parsed::Load { .. } => {
                    let cause = "LOAD is refused: this store fetches nothing; use `tercet load`";
                    return Err(Error::Refused(cause.into()));
                }
            });
            memory::require(0)?;
        }
        Ok(Self { steps, _charge: charge })
    }

    /// Whether it has a `WHERE` to evaluate.
    pub fn reads(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Modify(_)))
    }

    /// What the update does to `store`. Each operation sees the changes of those before it.
    pub fn run(&self, store: &dyn Store) -> Result<Changes> {
        let mut overlay = Overlay::new(store);
        for step in &self.steps {
            store.check()?;
            let (deleted, inserted) = match step {
                Step::Insert(triples) => (Vec::new(), triples.clone()),
                Step::Delete(triples) => (triples.clone(), Vec::new()),
                Step::Sweep(pattern) => {
                    overlay.sweep(*pattern);
                    continue;
                }
                Step::Modify(modify) => modify.run(&overlay)?,
            };
            for triple in deleted {
                overlay.delete(triple);
                memory::require(0)?;
            }
            for triple in inserted {
                overlay.insert(triple);
                memory::require(0)?;
            }
        }
        Ok(overlay.finish())
    }
}

/// The pattern whose matches a `DELETE` takes, if it takes exactly those.
fn swept(delete: &Template, root: &Node) -> Option<Pattern<Cid>> {
    let (matched, deleted) = (only_pattern(root)?, delete.only_triple()?);
    let mut pairs = matched.iter().zip(deleted.into_array());
    pairs
        .all(|(a, b)| a.slot() == b.slot() && a.constant() == b.constant())
        .then(|| constants(matched))
}

type Triples = Vec<Triple<Value>>;

impl Modify {
    /// The triples to delete, and those to insert.
    fn run(&self, store: &dyn Store) -> Result<(Triples, Triples)> {
        let (mut deleted, mut inserted, mut charge) = (Vec::new(), Vec::new(), Charge::default());
        finished(solve(store, &self.translator, &self.root, &mut |rows| {
            for (row, _) in rows.iter() {
                deleted.extend(self.delete.fill(row));
                inserted.extend(self.insert.fill(row));
                charge.set((deleted.capacity() + inserted.capacity()) * size_of::<Triple<Value>>());
                memory::require(0)?;
            }
            Ok(())
        }))?;
        Ok((deleted, inserted))
    }
}
