//! Reads a MessagePack map in bounded memory.
//!
//! A decoded value can take a hundred times its bytes. So the map and its lists are never decoded
//! whole, but one small value at a time.

use rmpv::ValueRef;
use rmpv::decode::{Error, read_value_ref_with_max_depth};
use tonic::Status;

use crate::intent::within;

const MAX_FIELDS: usize = 32;
const MAX_ITEMS: usize = 100_000;
/// For each field, and for each item of a batch.
const MAX_VALUE_BYTES: usize = 4096;
const MAX_DEPTH: usize = 8;

pub(super) type Fields<'a> = [(ValueRef<'a>, ValueRef<'a>)];

pub(super) fn text<'a>(value: &'a ValueRef<'_>) -> Option<&'a str> {
    if let ValueRef::String(text) = value { text.as_str() } else { None }
}

/// Nil counts as absent.
pub(super) fn field<'a, 'b>(fields: &'a Fields<'b>, name: &str) -> Option<&'a ValueRef<'b>> {
    let (_, value) = fields.iter().rfind(|(key, _)| text(key) == Some(name))?;
    (!matches!(value, ValueRef::Nil)).then_some(value)
}

/// The part of a message that is still to be read.
pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn is_at_nil(&self) -> bool {
        self.0.first() == Some(&0xC0)
    }

    /// The number of fields in the map that begins here.
    pub fn map(&mut self) -> Result<usize, Status> {
        let wrong = || Status::invalid_argument("a request must be a MessagePack map");
        let fields = self.length(0x80, 0xDE).ok_or_else(wrong)?;
        within("fields in a request", fields, MAX_FIELDS).map(|()| fields)
    }

    /// Converts each item of the list that begins here.
    pub fn list<T>(
        &mut self,
        name: &str,
        convert: fn(&ValueRef<'_>) -> Result<T, Status>,
    ) -> Result<Vec<T>, Status> {
        let wrong = || Status::invalid_argument(format!("\"{name}\" must be a list"));
        let items = self.length(0x90, 0xDC).ok_or_else(wrong)?;
        within(format_args!("{name} in a request"), items, MAX_ITEMS)?;
        let item = |index| {
            self.value().and_then(|value| convert(&value)).map_err(|status| {
                Status::invalid_argument(format!("{name}[{index}]: {}", status.message()))
            })
        };
        (0..items).map(item).collect()
    }

    /// Reads a header with a length of 4 bits, whose marker is `short`, or one of 16 bits, whose
    /// marker is `long`, or one of 32 bits, whose marker follows that.
    fn length(&mut self, short: u8, long: u8) -> Option<usize> {
        let (&marker, rest) = self.0.split_first()?;
        let (start, width) = match marker {
            _ if marker & 0xF0 == short => (marker & 0x0F, 0),
            _ if marker == long => (0, 2),
            _ if marker == long + 1 => (0, 4),
            _ => return None,
        };
        let (digits, rest) = rest.split_at_checked(width)?;
        self.0 = rest;
        Some(digits.iter().fold(start.into(), |length, &digit| length << 8 | usize::from(digit)))
    }

    pub fn value(&mut self) -> Result<ValueRef<'a>, Status> {
        let size = self.0.len().min(MAX_VALUE_BYTES);
        let mut window = &self.0[..size];
        // rmpv counts two for each list or map, and three for a string.
        let cause = match read_value_ref_with_max_depth(&mut window, 2 * MAX_DEPTH + 3) {
            Ok(value) => {
                self.0 = &self.0[size - window.len()..];
                return Ok(value);
            }
            Err(Error::DepthLimitExceeded) => {
                format!("a value is nested more deeply than the limit of {MAX_DEPTH}")
            }
            Err(_) if size < self.0.len() => {
                format!("a value is larger than the limit of {MAX_VALUE_BYTES} bytes")
            }
            Err(_) => "the MessagePack ends within a value".into(),
        };
        Err(Status::invalid_argument(cause))
    }
}
