//! Places in a query's answer or in a watch.

use std::fmt;
use std::str::FromStr;

use crate::Error;

/// Where a query or a watch goes on. Any router accepts it, with the same pattern.
///
/// To keep one, display it and parse it back.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cursor(pub(crate) Vec<u8>);

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.0))
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(digits: &str) -> Result<Self, Error> {
        let bytes = hex::decode(digits).ok().filter(|bytes| !bytes.is_empty());
        bytes.map(Self).ok_or_else(|| Error::invalid("not a cursor: give one just as it was shown"))
    }
}
