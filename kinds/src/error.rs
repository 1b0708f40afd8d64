//! How a kind says no, and how it fails.

use std::error::Error;

/// Why a definition, a value or a query does not suit a kind. The caller adds whose it is.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub String);

impl Refusal {
    pub(crate) fn new(cause: impl Into<String>) -> Self {
        Self(cause.into())
    }
}

/// Why an index could not be read or written. It is never reported as an empty result.
#[derive(Debug, thiserror::Error)]
pub enum KindError {
    /// The shard failed.
    #[error(transparent)]
    Storage(Box<dyn Error + Send + Sync>),
    /// The kind cannot read what is stored.
    #[error("the predicate's index is corrupt: {0}")]
    Corrupt(String),
    /// The request is at fault.
    #[error(transparent)]
    Refused(#[from] Refusal),
}

/// The start of some text, in quotes. Errors travel in gRPC trailers, which are small.
pub(crate) fn excerpt(text: &str) -> String {
    let end = text.floor_char_boundary(80);
    format!("`{}{}`", &text[..end], if end < text.len() { "..." } else { "" })
}
