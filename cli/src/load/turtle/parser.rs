//! oxttl's parsers of Turtle and TriG, as one type.

use oxrdf::{GraphName, Quad};
use oxttl::trig::LowLevelTriGParser;
use oxttl::turtle::LowLevelTurtleParser;
use oxttl::{TriGParser, TurtleParser, TurtleSyntaxError};

pub enum Parser {
    Turtle(LowLevelTurtleParser),
    TriG(LowLevelTriGParser),
}

/// The two parsers have the same methods and no trait.
macro_rules! either {
    ($parser:expr, $name:ident => $body:expr) => {
        match $parser {
            Parser::Turtle($name) => $body,
            Parser::TriG($name) => $body,
        }
    };
}

impl Parser {
    /// An invalid base or prefix is left out, so what relies on it is invalid too.
    pub fn new(
        has_graphs: bool,
        lenient: bool,
        base: Option<&str>,
        prefixes: &[(&str, &str)],
    ) -> Self {
        macro_rules! start {
            ($builder:expr) => {{
                let is_iri = |iri: &str| oxiri::Iri::parse(iri).is_ok();
                let mut builder = if lenient { $builder.lenient() } else { $builder };
                if let Some(base) = base.filter(|base| is_iri(base)) {
                    builder = builder.with_base_iri(base).expect("it is an IRI");
                }
                for &(name, iri) in prefixes.iter().filter(|(_, iri)| is_iri(iri)) {
                    builder = builder.with_prefix(name, iri).expect("it is an IRI");
                }
                builder.low_level()
            }};
        }
        if has_graphs {
            Self::TriG(start!(TriGParser::new()))
        } else {
            Self::Turtle(start!(TurtleParser::new()))
        }
    }

    /// A new lenient parser with this one's base and prefixes.
    pub fn successor(&self) -> Self {
        let (base, prefixes) =
            either!(self, parser => (parser.base_iri(), Vec::from_iter(parser.prefixes())));
        Self::new(matches!(self, Self::TriG(_)), true, base, &prefixes)
    }

    pub fn feed(&mut self, text: &[u8], more: bool) {
        either!(self, parser => {
            parser.extend_from_slice(text);
            if !more {
                // oxttl cuts short a name with an escape in it, if that ends the file.
                parser.extend_from_slice(b"\n");
                parser.end();
            }
        });
    }

    pub fn next(&mut self) -> Option<Result<Quad, TurtleSyntaxError>> {
        match self {
            Self::Turtle(parser) => {
                Some(parser.parse_next()?.map(|triple| triple.in_graph(GraphName::DefaultGraph)))
            }
            Self::TriG(parser) => parser.parse_next(),
        }
    }
}
