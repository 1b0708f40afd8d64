//! Bounds what parsing a text will cost, since the parser has no limits and cannot be stopped.
//!
//! It recurses for each bracket and builds a level of tree for each operator, it copies prefixes
//! and subjects, and it reads some brackets twice, which is exponential where they nest.

use std::borrow::Cow;

use foldhash::HashMap;

use super::Operation;
use crate::algebra::MAX_VARIABLES;
use crate::{Error, Result};

const MAX_NESTING: usize = 128;
/// Outside `INSERT DATA` and `DELETE DATA`, where no token deepens the tree.
const MAX_TOKENS: usize = 200_000;
/// The most tokens that the parser may read again. That takes it about a second.
const MAX_REREADS: u64 = 1 << 21;
const TOKEN_BYTES: usize = 100;

#[derive(Default)]
pub struct Measured<'a> {
    /// The same request, with no `<` that the parser could read otherwise than we did.
    pub text: Cow<'a, str>,
    /// About the memory of its tree.
    pub bytes: usize,
    /// What its first keyword makes it.
    pub operation: Option<Operation>,
    /// Each variable's name, with how many others are first mentioned before it.
    pub variables: HashMap<&'a str, usize>,
    /// The outermost `SELECT` has a `*`.
    pub selects_all: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Space,
    Iri,
    /// A prefixed name or a blank node's label.
    Name,
    Word,
    /// A string, a variable or a number.
    Atom,
    Mark(u8),
}

fn is_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

/// The kind and the length of the token that `rest` starts with.
fn token(rest: &[u8]) -> (Token, usize) {
    let run = |from: usize, within: fn(u8) -> bool| {
        from + rest[from..].iter().take_while(|&&byte| within(byte)).count()
    };
    match rest[0] {
        b' ' | b'\t' | b'\n' | b'\r' => (Token::Space, 1),
        b'#' => (Token::Space, run(1, |byte| !matches!(byte, b'\n' | b'\r'))),
        quote @ (b'"' | b'\'') => {
            let mark = &[quote; 3][..if rest.starts_with(&[quote; 3]) { 3 } else { 1 }];
            let mut end = mark.len();
            while end < rest.len() && !rest[end..].starts_with(mark) {
                end += if rest[end] == b'\\' { 2 } else { 1 };
            }
            match end < rest.len() {
                true => (Token::Atom, end + mark.len()),
                // The parser would go on to read an unclosed `"""` as `""` and more.
                false if mark.len() == 3 => (Token::Atom, 2),
                false => (Token::Atom, rest.len()),
            }
        }
        b'<' => match run(1, |byte| byte > b' ' && !b"<>\"{}|^`".contains(&byte)) {
            end if rest.get(end) == Some(&b'>') => (Token::Iri, end + 1),
            _ => (Token::Mark(b'<'), 1),
        },
        b'?' | b'$' => (Token::Atom, run(1, is_name)),
        b'0'..=b'9' => (Token::Atom, run(1, |byte| byte.is_ascii_digit())),
        b':' => {
            let mut end = 1;
            while let Some(&byte) = rest.get(end) {
                let goes_on = |at: usize| rest.get(at).is_some_and(|&next| is_name(next));
                match byte {
                    b'\\' => end += 2,
                    b':' | b'%' => end += 1,
                    b'-' if end > 1 => end += 1,
                    b'.' if end > 1 && goes_on(end + 1) => end += 1,
                    _ if is_name(byte) => end += 1,
                    _ => break,
                }
            }
            (Token::Name, end.min(rest.len()))
        }
        byte if is_name(byte) => (Token::Word, run(1, is_name)),
        byte => (Token::Mark(byte), 1),
    }
}

fn is_any(word: &[u8], keywords: &[&str]) -> bool {
    keywords.iter().any(|keyword| word.eq_ignore_ascii_case(keyword.as_bytes()))
}

fn ends_with_any(word: &[u8], keywords: &[&str]) -> bool {
    keywords
        .iter()
        .any(|keyword| is_any(&word[word.len().saturating_sub(keyword.len())..], &[keyword]))
}

/// In parentheses `<a>` could also be two comparisons. Gives a spelling that is only one of them.
fn unambiguous(iri: &str) -> Option<(Token, String, usize)> {
    let after_scheme = iri[1..].trim_start_matches(|c: char| c.is_ascii_alphabetic());
    let first = iri[1..].chars().next()?;
    if after_scheme.starts_with("://") || matches!(first, '>' | '\\') {
        None
    } else if iri.contains("&&") && !first.is_alphabetic() || matches!(first, '?' | '$' | '=') {
        Some(if first == '=' {
            (Token::Mark(b'<'), "<= ".into(), 2)
        } else {
            (Token::Mark(b'<'), "< ".into(), 1)
        })
    } else {
        let escaped = format!("<\\U{:08X}{}", u32::from(first), &iri[1 + first.len_utf8()..]);
        // Most have nothing that matters, and are left alone so that errors keep their columns.
        let matters = iri.len() > 200 || iri.contains(['#', '\'', '(', ')', '[', ']']);
        matters.then_some((Token::Iri, escaped, iri.len()))
    }
}

/// An open bracket.
#[derive(Clone, Copy)]
struct Bracket {
    opener: u8,
    /// How many times the parser may read what is in it.
    reads: u64,
    is_data: bool,
}

pub fn measure(text: &str, base_bytes: usize) -> Result<Measured<'_>> {
    let mut measured = Measured { text: text.into(), bytes: base_bytes, ..Measured::default() };
    let (mut open, mut edited, mut copied) = (Vec::<Bracket>::new(), String::new(), 0);
    let (mut at, mut tokens, mut rereads) = (0, 0, 0u64);
    let (mut previous, mut is_negated) = ((Token::Space, &[][..]), false);
    // What a short name can stand for, and the longest term that a `,` or a `;` can repeat.
    let (mut base, mut prefix, mut longest) = (base_bytes, 0, 0);

    while at < text.len() {
        let (mut kind, mut length) = token(&text.as_bytes()[at..]);
        let outside = Bracket { opener: 0, reads: 1, is_data: false };
        let within = open.last().copied().unwrap_or(outside);
        if kind == Token::Iri
            && within.opener == b'('
            && let Some(spelling) = unambiguous(&text[at..at + length])
        {
            edited.extend([&text[copied..at], &spelling.1]);
            (kind, length, copied) = (spelling.0, spelling.2, at + spelling.2);
        }
        let spelling = &text.as_bytes()[at..at + length];
        at += length;
        let mut bytes = length;
        match kind {
            Token::Space => continue,
            Token::Iri if open.is_empty() && is_any(previous.1, &["BASE"]) => base += length,
            Token::Iri if open.is_empty() => prefix = prefix.max(base + length),
            Token::Iri => bytes += base,
            Token::Name => bytes += prefix,
            Token::Atom if matches!(spelling, [b'?' | b'$', _, ..]) => {
                let next = measured.variables.len();
                measured.variables.entry(&text[at + 1 - length..at]).or_insert(next);
            }
            Token::Mark(b'*') => measured.selects_all |= open.is_empty(),
            Token::Word
                if measured.operation.is_none()
                    && !matches!(text.as_bytes().get(at), Some(b':' | b'-' | b'.')) =>
            {
                measured.operation = operation_of(spelling);
            }
            Token::Mark(b',' | b';') => measured.bytes += 2 * longest,
            Token::Mark(b'.') if !text.as_bytes().get(at).is_some_and(u8::is_ascii_digit) => {
                longest = 0
            }
            Token::Mark(opener @ (b'(' | b'[' | b'{')) => {
                let is_word = previous.0 == Token::Word;
                let twice = ["REGEX", "SUBSTR", "REPLACE", "GROUP_CONCAT"];
                let is_reread = match opener {
                    b'(' => {
                        matches!(previous.0, Token::Iri | Token::Name)
                            || is_word && ends_with_any(previous.1, &twice)
                    }
                    _ => false,
                };
                let is_data = within.is_data
                    || open.is_empty()
                        && opener == b'{'
                        && is_word
                        && is_any(previous.1, &["DATA", "INSERTDATA", "DELETEDATA"]);
                let times = (1 + u64::from(is_reread)) * (1 + u64::from(is_negated));
                open.push(Bracket { opener, reads: within.reads.saturating_mul(times), is_data });
            }
            Token::Mark(b')' | b']' | b'}') => drop(open.pop()),
            _ => {}
        }
        is_negated = kind == Token::Mark(b'!')
            || is_negated && matches!(kind, Token::Word | Token::Name | Token::Iri);
        longest = longest.max(bytes);
        measured.bytes += TOKEN_BYTES + bytes;
        tokens += usize::from(!within.is_data);
        rereads = rereads.saturating_add((within.reads - 1).saturating_mul(1 + length as u64 / 32));
        if open.len() > MAX_NESTING {
            return Err(Error::too_many("nested brackets", MAX_NESTING));
        } else if tokens > MAX_TOKENS {
            return Err(Error::too_many("tokens outside INSERT DATA and DELETE DATA", MAX_TOKENS));
        } else if measured.variables.len() > MAX_VARIABLES {
            // The parser compares each with all the others.
            return Err(Error::too_many("variables", MAX_VARIABLES));
        } else if rereads > MAX_REREADS {
            let cause = "negations and calls are nested past the limit; split them with BIND";
            return Err(Error::Refused(cause.into()));
        } else if kind == previous.0 && matches!(kind, Token::Mark(b'!' | b'<')) {
            return Err(Error::Syntax(
                "invalid SPARQL: `!!` and `<<` are not in SPARQL 1.1".into(),
            ));
        }
        previous = (kind, spelling);
    }
    if copied > 0 {
        measured.text = (edited + &text[copied..]).into();
    }
    Ok(measured)
}

fn operation_of(word: &[u8]) -> Option<Operation> {
    let updates =
        ["INSERT", "DELETE", "WITH", "LOAD", "CLEAR", "DROP", "CREATE", "ADD", "MOVE", "COPY"];
    let is_query = is_any(word, &["SELECT", "ASK", "CONSTRUCT", "DESCRIBE"]);
    is_query.then_some(Operation::Query).or(is_any(word, &updates).then_some(Operation::Update))
}
