//! Follows Turtle's strings, IRIs and comments, to tell where a statement ends.

#[derive(Default)]
pub struct Outline {
    inside: Inside,
    escaped: bool,
    /// The last byte that is neither space nor in a comment.
    last: u8,
    /// What the last text did.
    pub closed_long_string: bool,
    pub left_open: bool,
    pub opened_graph: bool,
}

#[derive(Default, Clone, Copy, PartialEq)]
enum Inside {
    #[default]
    Nothing,
    Comment,
    /// An IRI or a short string, which this byte closes.
    Token(u8),
    /// One quote or two, which may yet be three.
    Quotes(u8, u8),
    /// With how many of its closing quotes have come.
    LongString(u8, u8),
}

impl Outline {
    /// Reads a line, or a piece of one.
    pub fn read(&mut self, text: &[u8]) {
        (self.closed_long_string, self.left_open, self.opened_graph) = (false, false, false);
        for &byte in text {
            self.inside = self.after(byte);
        }
    }

    fn after(&mut self, byte: u8) -> Inside {
        let (is_ending, escaped) = (matches!(byte, b'\n' | b'\r'), self.escaped);
        self.escaped = !escaped && byte == b'\\' && self.inside != Inside::Comment;
        match self.inside {
            Inside::Comment if is_ending => Inside::Nothing,
            Inside::Comment => Inside::Comment,
            Inside::Token(_) | Inside::Quotes(_, 1) if is_ending => {
                self.left_open = true;
                Inside::Nothing
            }
            Inside::Token(close) if byte == close && !escaped => Inside::Nothing,
            Inside::Token(close) => Inside::Token(close),
            Inside::Quotes(quote, 1) if byte == quote => Inside::Quotes(quote, 2),
            Inside::Quotes(quote, 1) => Inside::Token(quote),
            Inside::Quotes(quote, _) if byte == quote => Inside::LongString(quote, 0),
            Inside::LongString(quote, _) if byte != quote || escaped => {
                Inside::LongString(quote, 0)
            }
            Inside::LongString(_, 2) => {
                self.closed_long_string = true;
                Inside::Nothing
            }
            Inside::LongString(quote, seen) => Inside::LongString(quote, seen + 1),
            Inside::Nothing | Inside::Quotes(..) => match byte {
                _ if escaped || byte.is_ascii_whitespace() => Inside::Nothing,
                b'#' => Inside::Comment,
                _ => {
                    self.last = byte;
                    self.opened_graph |= byte == b'{';
                    match byte {
                        b'<' => Inside::Token(b'>'),
                        b'"' | b'\'' => Inside::Quotes(byte, 1),
                        _ => Inside::Nothing,
                    }
                }
            },
        }
    }

    /// Whether this line, the last that was read, ends a statement.
    pub fn ends_statement(&self, line: &[u8]) -> bool {
        // The dot after a quote that is left open was meant to.
        let last = line.trim_ascii_end().last().filter(|_| self.left_open).unwrap_or(&self.last);
        self.inside == Inside::Nothing && matches!(last, 0 | b'.' | b'}')
    }
}
