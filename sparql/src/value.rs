//! A term in a solution.
//!
//! Values are counted, and not interned, so that a streamed answer of any size holds only a batch.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::hash::{Hash, Hasher};
use std::rc::Rc;

use oxrdf::vocab::xsd;
use oxrdf::{BlankNode, BlankNodeRef, Literal, LiteralRef, NamedNode, NamedNodeRef};
use spareval::ExpressionTerm;
use tercet_model::{Batch, Cid, Term, TermKind, TermRef};

use crate::memory;

/// What a value takes beside its text.
const OVERHEAD_BYTES: usize = 96;

/// Two are equal if their CIDs are, so a bare CID from one shard meets its text from another.
#[derive(Clone)]
pub struct Value(Rc<Shared>);

struct Shared {
    term: Term,
    cid: OnceCell<Cid>,
}

impl Drop for Shared {
    fn drop(&mut self) {
        memory::release(self.term.as_str().len() + OVERHEAD_BYTES);
    }
}

impl From<Term> for Value {
    fn from(term: Term) -> Self {
        memory::hold(term.as_str().len() + OVERHEAD_BYTES);
        Self(Rc::new(Shared { term, cid: OnceCell::new() }))
    }
}

impl Value {
    /// The value of an RDF term. One that no store could hold is kept as it is, and matches nothing.
    pub fn of<'a>(term: impl Into<oxrdf::TermRef<'a>>) -> Self {
        let spelling = term.into().to_string();
        spelling.parse().unwrap_or_else(|_| TermRef::trusted(&spelling).to_term()).into()
    }

    pub fn string(text: &str) -> Self {
        Self::of(LiteralRef::new_simple_literal(text))
    }

    pub fn integer(number: u64) -> Self {
        Term::from(i64::try_from(number).unwrap_or(i64::MAX)).into()
    }

    pub fn computed(term: ExpressionTerm) -> Self {
        Self::of(&oxrdf::Term::from(term))
    }

    pub fn new_blank_node() -> Self {
        Self::of(&BlankNode::default())
    }

    pub fn term(&self) -> TermRef<'_> {
        self.0.term.as_ref()
    }

    pub fn cid(&self) -> Cid {
        *self.0.cid.get_or_init(|| self.0.term.cid())
    }

    pub fn is_bare(&self) -> bool {
        self.term().kind() == TermKind::Cid
    }

    pub fn is_literal(&self) -> bool {
        self.term().kind() == TermKind::Literal
    }

    /// Whether it is the very same allocation, which takes no hashing to see.
    pub fn is(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }

    pub fn rdf(&self) -> Rdf<'_> {
        let spelling = self.term().as_str();
        let owned = |term: Option<oxrdf::Term>| {
            Rdf::Owned(term.unwrap_or_else(|| Literal::new_simple_literal(spelling).into()))
        };
        fn iri(bracketed: &str) -> NamedNodeRef<'_> {
            NamedNodeRef::new_unchecked(bracketed.trim_start_matches('<').trim_end_matches('>'))
        }
        match (self.term().kind(), self.term().to_rdf()) {
            (_, Cow::Owned(reserved)) => owned(Some(NamedNode::from(iri(&reserved)).into())),
            (TermKind::BlankNode, _) => {
                Rdf::Borrowed(BlankNodeRef::new_unchecked(&spelling[2..]).into())
            }
            (TermKind::Literal, _) => {
                let (text, suffix) = spelling[1..].rsplit_once('"').unwrap_or_default();
                let unescaped = text.contains('\\').then(|| unescape(text));
                fn literal<'a>(text: &'a str, suffix: &'a str) -> LiteralRef<'a> {
                    match (suffix.strip_prefix('@'), suffix.strip_prefix("^^")) {
                        (Some(tag), _) => {
                            LiteralRef::new_language_tagged_literal_unchecked(text, tag)
                        }
                        (_, Some(datatype)) => LiteralRef::new_typed_literal(text, iri(datatype)),
                        _ => LiteralRef::new_simple_literal(text),
                    }
                }
                match unescaped {
                    Some(text) => {
                        owned(text.map(|text| literal(text.value(), suffix).into_owned().into()))
                    }
                    None => Rdf::Borrowed(literal(text, suffix).into()),
                }
            }
            _ => Rdf::Borrowed(iri(spelling).into()),
        }
    }

    /// What operators see, in which a number or a time is its value and not its spelling.
    pub fn operand(&self) -> ExpressionTerm {
        match self.rdf() {
            Rdf::Borrowed(oxrdf::TermRef::Literal(literal))
                if literal.datatype() == xsd::INTEGER
                    && let Ok(number) = literal.value().parse() =>
            {
                ExpressionTerm::IntegerLiteral(number)
            }
            Rdf::Borrowed(term) => term.into_owned().into(),
            Rdf::Owned(term) => term.into(),
        }
    }
}

fn unescape(text: &str) -> Option<Literal> {
    format!("\"{text}\"").parse().ok()
}

/// A value as RDF, which mostly needs no copy.
pub enum Rdf<'a> {
    Borrowed(oxrdf::TermRef<'a>),
    Owned(oxrdf::Term),
}

impl Rdf<'_> {
    pub fn get(&self) -> oxrdf::TermRef<'_> {
        match self {
            Self::Borrowed(term) => *term,
            Self::Owned(term) => term.as_ref(),
        }
    }
}

impl PartialEq for Value {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.is(other) || self.cid() == other.cid()
    }
}

impl Eq for Value {}

impl Hash for Value {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(&self.cid().0);
    }
}

/// Calls `visit` with the `wanted` terms of each triple. Equal terms share one value.
pub fn for_each_triple<E>(
    batch: &Batch,
    wanted: [bool; 3],
    mut visit: impl FnMut([Option<&Value>; 3]) -> Result<(), E>,
) -> Result<(), E> {
    let mut values = vec![None; batch.terms().len()];
    for row in batch.rows() {
        for (&index, _) in row.iter().zip(wanted).filter(|(_, wanted)| *wanted) {
            let new = || Value::from(batch.terms().get(index).to_term());
            values[index as usize].get_or_insert_with(new);
        }
        visit([0, 1, 2].map(|at| values[row[at] as usize].as_ref().filter(|_| wanted[at])))?;
    }
    Ok(())
}
