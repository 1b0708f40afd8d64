//! Reads a term as people write it, and gives its one canonical spelling.

use std::borrow::Cow;

use oxilangtag::LanguageTag;
use oxiri::Iri;
use oxrdf::{BlankNodeRef, Literal};

use crate::Cid;

/// The most bytes that a term's canonical spelling may have.
pub const MAX_TERM_BYTES: usize = 16 << 20;

pub(crate) const CID_PREFIX: &str = "cid:";
pub(crate) const RESERVED_NAME: &str = "urn:tercet:name:";
pub(crate) const RESERVED_CID: &str = "urn:tercet:cid:";
const XSD: &str = "http://www.w3.org/2001/XMLSchema#";

/// Text that is not a term.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("invalid term {excerpt:?}: {cause}")]
pub struct TermError {
    excerpt: String,
    cause: String,
}

impl TermError {
    pub(crate) fn new(text: &str, cause: impl ToString) -> Self {
        // Errors travel in gRPC trailers, which are small, and a cause may quote the whole term.
        Self { excerpt: shorten(text, 80), cause: shorten(&cause.to_string(), 200) }
    }
}

fn shorten(text: &str, bytes: usize) -> String {
    let end = text.floor_char_boundary(bytes);
    format!("{}{}", &text[..end], if end < text.len() { "..." } else { "" })
}

/// The canonical spelling of `text`, borrowed when it is canonical already.
pub(crate) fn canonical(text: &str) -> Result<Cow<'_, str>, TermError> {
    let spelling = respell(text).map_err(|cause| TermError::new(text, cause))?;
    if spelling.len() > MAX_TERM_BYTES {
        let cause = format!("it has {} bytes and the limit for a term is 16 MiB", spelling.len());
        return Err(TermError::new(text, cause));
    }
    Ok(spelling)
}

fn respell(text: &str) -> Result<Cow<'_, str>, String> {
    if let Some(rest) = text.strip_prefix('<') {
        let iri = rest.strip_suffix('>').ok_or("an IRI that starts with < must end with >")?;
        if is_plain_url(iri) {
            return Ok(text.into());
        }
        if iri.contains('\\') {
            let node = text.parse::<oxrdf::NamedNode>().map_err(|error| error.to_string())?;
            return respell_iri(node.as_str(), || node.to_string().into());
        }
        respell_iri(iri, || text.into())
    } else if text.starts_with('"') {
        if is_canonical_literal(text) {
            return Ok(text.into());
        }
        let literal = text.parse::<Literal>().map_err(|error| error.to_string())?;
        if literal.language().is_none() && needs_language(literal.datatype().as_str()) {
            return Err("that datatype is only for literals with a language tag".into());
        }
        Ok(literal.to_string().into())
    } else if let Some(label) = text.strip_prefix("_:") {
        if label.contains(':') || BlankNodeRef::new(label).is_err() {
            return Err("a blank node label holds letters, digits, _, - and inner dots".into());
        }
        Ok(text.into())
    } else if let Some(digits) = text.strip_prefix(CID_PREFIX) {
        respell_cid(digits)
    } else if has_scheme(text) {
        respell_iri(text, || format!("<{text}>").into())
    } else if let Some(datatype) = number_type(text) {
        Ok(format!("\"{text}\"^^<{XSD}{datatype}>").into())
    } else {
        check_name(text).map(|()| text.into())
    }
}

fn respell_iri<'a>(
    iri: &str,
    bracketed: impl FnOnce() -> Cow<'a, str>,
) -> Result<Cow<'a, str>, String> {
    if let Err(error) = Iri::parse(iri) {
        return Err(if has_scheme(iri) {
            error.to_string()
        } else {
            "an IRI needs a scheme such as http:, and a plain name takes no brackets".into()
        });
    }
    if let Some(digits) = iri.strip_prefix(RESERVED_CID) {
        respell_cid(digits)
    } else if let Some(escaped) = iri.strip_prefix(RESERVED_NAME) {
        let name = percent_decode(escaped).ok_or("the name in it is not UTF-8")?;
        check_name(&name).map(|()| name.into())
    } else {
        Ok(bracketed())
    }
}

fn respell_cid(digits: &str) -> Result<Cow<'static, str>, String> {
    let cid = digits.parse::<Cid>().map_err(|error| error.cause)?;
    Ok(format!("{CID_PREFIX}{cid}").into())
}

/// A name must not read as any other kind of term: the two would share a CID or a spelling.
fn check_name(name: &str) -> Result<(), String> {
    let cause = if name.is_empty() {
        "it is empty"
    } else if name.starts_with('?') {
        "a term is never a variable; leave the position out to match anything"
    } else if name.trim() != name {
        "it starts or ends with white space"
    } else if name.contains(char::is_control) {
        "a name holds no control characters; put text in double quotes"
    } else if name.starts_with(['<', '"'])
        || name.starts_with("_:")
        || has_scheme(name)
        || number_type(name).is_some()
    {
        "a name must not read as an IRI, a literal, a blank node or a number"
    } else {
        return Ok(());
    };
    Err(cause.into())
}

fn has_scheme(text: &str) -> bool {
    let rest = text.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || "+-.".contains(c));
    text.starts_with(|c: char| c.is_ascii_alphabetic()) && rest.starts_with(':')
}

/// The XSD type of a number in Turtle's syntax.
fn number_type(text: &str) -> Option<&'static str> {
    fn unsigned(text: &str) -> &str {
        text.strip_prefix(['+', '-']).unwrap_or(text)
    }
    let digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let (mantissa, exponent) = match unsigned(text).split_once(['e', 'E']) {
        Some((mantissa, exponent)) => (mantissa, Some(unsigned(exponent))),
        None => (unsigned(text), None),
    };
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if !digits(whole) || !digits(fraction) || whole.len() + fraction.len() == 0 {
        return None;
    }
    match exponent {
        Some(exponent) => (!exponent.is_empty() && digits(exponent)).then_some("double"),
        None if whole == mantissa => Some("integer"),
        None => (!fraction.is_empty()).then_some("decimal"),
    }
}

/// Recognises most web addresses, many times faster than a parser. `false` means only "ask it".
fn is_plain_url(iri: &str) -> bool {
    /// 0 for a byte that may stand anywhere after the host, 1 for `#`, and 2 for the rest.
    static WEIGHTS: [u8; 256] = {
        let (mut weights, mut byte) = ([2; 256], b'!');
        while byte <= b'~' {
            weights[byte as usize] = match byte {
                b'"' | b'%' | b'<' | b'>' | b'['..=b'^' | b'`' | b'{'..=b'}' => 2,
                b'#' => 1,
                _ => 0,
            };
            byte += 1;
        }
        weights
    };
    let Some(rest) = iri.strip_prefix("http://").or_else(|| iri.strip_prefix("https://")) else {
        return false;
    };
    let in_host = |byte: &u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-');
    let path = &rest.as_bytes()[rest.bytes().take_while(in_host).count()..];
    matches!(path, [] | [b'/' | b'#', ..])
        && path.iter().map(|&byte| usize::from(WEIGHTS[usize::from(byte)])).sum::<usize>() <= 1
}

/// Recognises most canonical literals without allocating. `false` means only "ask the parser".
fn is_canonical_literal(text: &str) -> bool {
    // 0xEF starts U+FFFE and U+FFFF, which the canonical form escapes.
    let special = |byte: u8| byte < 0x20 || matches!(byte, b'"' | b'\\' | 0x7F | 0xEF);
    let Some(length) = text.bytes().skip(1).position(special) else { return false };
    let Some(suffix) = text[1 + length..].strip_prefix('"') else { return false };
    if let Some(tag) = suffix.strip_prefix('@') {
        !tag.bytes().any(|byte| byte.is_ascii_uppercase()) && LanguageTag::parse(tag).is_ok()
    } else if let Some(iri) = suffix.strip_prefix("^^<").and_then(|rest| rest.strip_suffix('>')) {
        let is_valid = is_plain_url(iri) || Iri::parse(iri).is_ok();
        is_valid && iri.strip_prefix(XSD) != Some("string") && !needs_language(iri)
    } else {
        suffix.is_empty()
    }
}

/// RDF parsers refuse these datatypes when they are written out, so an export would not load back.
fn needs_language(datatype: &str) -> bool {
    let name = datatype.strip_prefix("http://www.w3.org/1999/02/22-rdf-syntax-ns#");
    matches!(name, Some("langString" | "dirLangString"))
}

fn percent_decode(escaped: &str) -> Option<String> {
    let mut parts = escaped.split('%');
    let mut bytes = parts.next()?.as_bytes().to_vec();
    for part in parts {
        let (digits, plain) = part.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend_from_slice(plain.as_bytes());
    }
    String::from_utf8(bytes).ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::Term;

    #[test]
    fn the_quick_check_passes_only_iris_that_the_parser_passes() {
        assert!(is_plain_url("https://example.org/a_(b)/c?d=e&f#g"));
        let all = || (0..=0x7F).map(char::from).chain(['é']);
        for start in ["http://", "http://a", "http://a/", "http://a/?", "https://a#", "http:/"] {
            for iri in all().flat_map(|a| all().map(move |b| format!("{start}{a}{b}"))) {
                assert!(!is_plain_url(&iri) || Iri::parse(iri.as_str()).is_ok(), "{iri}");
            }
        }
    }

    #[test]
    fn every_way_to_write_a_term_gives_one_spelling() {
        let typed = |value: &str, datatype: &str| format!("\"{value}\"^^<{XSD}{datatype}>");
        let cid = format!("cid:{}{}", "0".repeat(32), "ab".repeat(16));
        for (written, expected) in [
            ("http://a/b", "<http://a/b>"),
            (r"<http://a/\u00e9>", "<http://a/é>"),
            ("<cid:part1@mail>", "<cid:part1@mail>"),
            ("Alice Smith", "Alice Smith"),
            ("<urn:tercet:name:Alice%20Smith>", "Alice Smith"),
            ("1.", "1."),
            ("\"hi\"@EN-gb", "\"hi\"@en-gb"),
            ("\"\\u0041\ttab\"", "\"A\\ttab\""),
            (&typed("a", "string"), "\"a\""),
            ("01", &typed("01", "integer")),
            ("-.5", &typed("-.5", "decimal")),
            ("1e+3", &typed("1e+3", "double")),
            (&format!("cid:{}", "AB".repeat(16)), &cid),
            (&format!("<urn:tercet:cid:{}>", "ab".repeat(16)), &cid),
        ] {
            assert_eq!(canonical(written).unwrap(), expected, "{written}");
        }
    }

    #[test]
    fn malformed_terms_are_refused_with_the_cause() {
        for (written, cause) in [
            ("", "empty"),
            ("?who", "variable"),
            (" a", "white space"),
            ("a\nb", "control"),
            ("<http://a", "must end with >"),
            ("<alice>", "needs a scheme"),
            ("<http://a b>", "code point"),
            ("\"open", "literal"),
            ("\"a\"@", "language"),
            ("\"a\"^^<http://www.w3.org/1999/02/22-rdf-syntax-ns#langString>", "language tag"),
            ("_:", "label"),
            ("cid:12", "32 or 64"),
            ("<urn:tercet:name:12>", "must not read as"),
            ("<urn:tercet:name:%FF>", "UTF-8"),
            (&"a".repeat(MAX_TERM_BYTES + 1), "16 MiB"),
        ] {
            let message = canonical(written).unwrap_err().to_string();
            assert!(message.contains(cause) && message.len() < 400, "{message}");
        }
    }

    fn term_like() -> impl Strategy<Value = String> {
        let pieces = [
            "\"",
            "\"",
            "\"",
            "<",
            ">",
            "@",
            "en",
            "EN",
            "^^",
            "a:b",
            "_:",
            "\\",
            "\\n",
            "\\u00e9",
            "\n",
            "é",
            "\u{FFFF}",
            " ",
            "1",
            ".",
            "e",
            "-",
            "%",
            "%20",
            "<urn:tercet:name:",
            "#",
        ];
        prop::collection::vec(prop::sample::select(pieces.to_vec()), 0..7).prop_map(|p| p.concat())
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 20_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn a_spelling_and_its_rdf_form_read_back_as_the_same_term(text in term_like()) {
            if let Ok(term) = text.parse::<Term>() {
                prop_assert_eq!(&term.as_str().parse::<Term>().unwrap(), &term);
                let rdf = term.as_ref().to_rdf();
                prop_assert_eq!(&rdf.parse::<Term>().unwrap(), &term);
                if text.starts_with('"') {
                    prop_assert_eq!(text.parse::<Literal>().unwrap().to_string(), rdf);
                }
            }
        }
    }
}
