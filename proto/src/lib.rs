//! Tercet's gRPC definitions, and the conventions that both ends of a call must share.
//!
//! - [`v1`] is the public API. [`convert`] maps it to the model, and [`trailers`] names what its
//!   errors carry.
//! - [`internal`] is what routers and nodes say to each other, and what nodes keep in their logs.
//!   [`keys`] encodes terms for it, [`topology`] describes the cluster,
//!   [`link`] carries its calls, and [`members`] finds the node for each.
//! - [`auth`] decides who may do what at a front door.
//! - [`observe`] counts and logs requests, and serves the metrics.
//! - [`door`] listens on a port, with the certificates of [`tls`] if it has any.
//! - [`stream`] turns an async function into a streamed response, and [`clock`] tells the time.

pub mod auth;
pub mod clock;
pub mod convert;
mod dial;
pub mod door;
pub mod keys;
pub mod link;
pub mod members;
pub mod observe;
pub mod stream;
mod throttle;
pub mod tls;
pub mod topology;
pub mod trailers;

#[expect(missing_docs, reason = "the .proto files carry the documentation")]
mod generated {
    pub mod v1 {
        tonic::include_proto!("tercet.v1");
    }

    pub mod internal {
        pub mod v1 {
            tonic::include_proto!("tercet.internal.v1");
        }
    }
}

pub use generated::internal::v1 as internal;
pub use generated::v1;
pub use prost_types::{Duration, Timestamp};

/// The public API's encoded file descriptors, for gRPC reflection.
pub const PUBLIC_DESCRIPTORS: &[u8] =
    include_bytes!(concat!(env!("OUT_DIR"), "/public.descriptors"));

/// The most bytes in a request to the public API.
pub const MAX_REQUEST_BYTES: usize = 48 << 20;

/// The most bytes in a request on a pipeline.
pub const MAX_PIPELINED_BYTES: usize = 64 << 10;

/// The most bytes in any other message. A request grows on its way to the shards.
pub const MAX_MESSAGE_BYTES: usize = 128 << 20;
