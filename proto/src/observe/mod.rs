//! What a router or a node tells its operator: metrics, and log lines about requests.
//!
//! - `trace` gives a request its id, and carries it through tasks, batches and links.
//! - `call` times one request, counts it in the `families` by its `verdict`, and logs it if it is
//!   slow or fails.
//! - `layer` makes such a call of everything that comes through a port.
//! - `page` serves the metrics, with the gauges that are read only then, such as those of `process`.
//!
//! Metrics belong to the process, so a router and a node that share one show each other's.

mod call;
mod families;
mod layer;
mod page;
mod process;
mod trace;
mod verdict;

pub use call::{Call, Method, set_slow_threshold};
pub use families::Door;
pub(crate) use families::count_refused_connection;
pub use layer::{grpc, http, members};
pub use page::{Sheet, Source, counter, histogram, pages};
pub(crate) use trace::stamp;
pub use trace::{Trace, carry, carry_blocking, describe};
