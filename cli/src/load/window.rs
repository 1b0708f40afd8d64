//! Finds lines for the parsers of XML and JSON, which do not count them.
//!
//! A parser reads through the window, which gives it one line at a time and keeps the text since
//! its last triple. A bad term is then looked for in that text.

use std::cell::RefCell;
use std::io::{self, Read};
use std::rc::Rc;

use memchr::{memchr_iter, memmem};

use super::fault::Fault;
use super::lines::Lines;

/// The parser holds as much, or more.
const MAX_BYTES: usize = 256 << 20;
/// A large window with many bad terms in it is not searched for each.
const MAX_SEARCHED_BYTES: usize = 64 * MAX_BYTES;

#[derive(Clone)]
pub struct Window<'a>(Rc<RefCell<State<'a>>>);

struct State<'a> {
    lines: Lines<'a>,
    text: Vec<u8>,
    first_line: u64,
    /// How much of the text the parser has read.
    given: usize,
    /// Whether the text has yielded a triple, and can go when the parser reads on.
    spent: bool,
    searched: usize,
}

impl<'a> Window<'a> {
    pub fn new(lines: Lines<'a>) -> Self {
        let text = Vec::new();
        let state = State { lines, text, first_line: 1, given: 0, spent: false, searched: 0 };
        Self(Rc::new(RefCell::new(state)))
    }

    /// The line that the parser has reached.
    pub fn line(&self) -> u64 {
        self.0.borrow().lines.number()
    }

    /// Notes that the parser has yielded a triple.
    pub fn spend(&self) {
        self.0.borrow_mut().spent = true;
    }

    /// The line that has this text, or its last part if it is an IRI that was written shorter.
    /// Failing both, the line that the parser has reached.
    pub fn locate(&self, text: &str) -> u64 {
        let state = &mut *self.0.borrow_mut();
        state.searched = state.searched.saturating_add(state.text.len());
        let last_part = text.rsplit(['/', '#']).next().unwrap_or_default();
        let parts = [text, last_part].map(|part| &part.as_bytes()[..part.len().min(200)]);
        let mut parts = parts.iter().filter(|part| !part.is_empty());
        let find = |part: &&[u8]| memmem::find(&state.text, part);
        match (state.searched < MAX_SEARCHED_BYTES).then(|| parts.find_map(find)).flatten() {
            Some(at) => state.first_line + memchr_iter(b'\n', &state.text[..at]).count() as u64,
            None => state.lines.number(),
        }
    }
}

impl Read for Window<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let state = &mut *self.0.borrow_mut();
        if state.given == state.text.len() {
            if std::mem::take(&mut state.spent) {
                state.text.clear();
                (state.given, state.searched) = (0, 0);
            }
            state.lines.read(&mut state.text)?;
            if state.given == 0 {
                state.first_line = state.lines.number();
            }
            state.lines.check(&state.text[state.given..]).map_err(io::Error::other)?;
            if state.text.len() > MAX_BYTES {
                let message = "what starts here must be read whole, and is over 256 MiB";
                let hint = "Split it. In JSON-LD, a top-level array is read an item at a time.";
                return Err(io::Error::other(Fault::on(state.first_line, message).hint(hint)));
            }
        }
        let read = (&state.text[state.given..]).read(buffer)?;
        state.given += read;
        Ok(read)
    }
}
