//! Why a request fails, and why an operator stops.

use std::io;

/// The outcome of a request, or of a step in one.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a request fails.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The text is not SPARQL, or not the kind of request that was announced.
    #[error("{0}")]
    Syntax(String),
    /// It is valid, and asks for something that is not offered or is past a limit.
    #[error("{0}")]
    Refused(String),
    /// The [`Store`](crate::Store) failed, or called the work off.
    #[error(transparent)]
    Store(Box<dyn std::error::Error + Send + Sync>),
    /// The answer could not be written.
    #[error(transparent)]
    Output(#[from] io::Error),
}

impl Error {
    pub(crate) fn named_graph(usage: &str) -> Self {
        Self::Refused(format!("{usage} names a graph, and this store has only the default graph"))
    }

    pub(crate) fn too_many(what: &str, limit: usize) -> Self {
        Self::Refused(format!("the request is past the limit of {limit} {what}"))
    }
}

/// Why rows stop flowing.
pub enum Stop {
    /// A consumer has all that it wants. Only that consumer knows that it asked.
    Enough,
    Failed(Error),
}

pub type Flow = Result<(), Stop>;

impl<E: Into<Error>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// Ends a flow that the caller itself has stopped, if it `has_enough`. Other stops go on up.
pub fn unless_enough(flow: Flow, has_enough: bool) -> Flow {
    match flow {
        Err(Stop::Enough) if has_enough => Ok(()),
        flow => flow,
    }
}

/// The outcome of a flow that nothing further up can have stopped.
pub fn finished(flow: Flow) -> Result<()> {
    match flow {
        Ok(()) | Err(Stop::Enough) => Ok(()),
        Err(Stop::Failed(error)) => Err(error),
    }
}
