//! Multi-value B+Trees and blob maps, stored in HDF5 files that are written once.
//!
//! A [`Store`] is a folder of named [`Tree`]s, each an ordered set of fixed-width (key, value)
//! [`Pair`]s, and of named [`Blobs`]. Writes collect in memory until a checkpoint saves them. The
//! crate has no log: its caller replays what came after [`Saved::applied_index`].
//!
//! ```
//! use tercet_btree::{Options, Store, Tree};
//!
//! const FOLLOWS: Tree<1, 1> = Tree::new("follows");
//!
//! # let dir = tempfile::tempdir()?;
//! let mut store = Store::open(dir.path(), Options::default())?;
//! store.insert(FOLLOWS, [1], [20])?;
//! store.insert(FOLLOWS, [1], [10])?;
//! let before = store.snapshot();
//! store.remove(FOLLOWS, [1], [20])?;
//! store.checkpoint(3, Vec::new())?;
//!
//! assert_eq!(store.count(FOLLOWS, [1])?, 1);
//! assert_eq!(before.get(FOLLOWS, [1]).collect::<Result<Vec<_>, _>>()?, [[10], [20]]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Guarantees
//!
//! - A checkpoint is atomic. After a crash at any point the store opens at the last one that was
//!   durable, with all of its trees and the caller's index and state.
//! - There is one writer. A [`Snapshot`] never changes and never waits for it.
//! - Everything that is read has a checksum. Damage gives [`Error::Corrupt`] with the file's name,
//!   never a wrong answer or an older checkpoint.
//! - Disk use and the number of open files follow the live data.
//!
//! # Modules
//!
//! | Part | Modules |
//! |---|---|
//! | Writing | `store` sorts each batch into a `delta`, and adds it to the tree's `layers` |
//! | Reading | `snapshot` merges the layers through a `cursor`, also `backward`, or goes past each `filter` to a `point` or in a bulk `probe` |
//! | Merging | reads, the buffer and checkpoints all merge by `window`, two layers at a time in `union` |
//! | Saving | `checkpoint` adds the buffer to the `levels`, which merge as `policy` and `demand` say, runs the `cleaner`, and commits a `manifest`, which `saved` recovers and `survey` checks |
//! | Structures | a `tree` is `page`s of `packed` columns of `bits`, and `value_list` chunks; a `blob` map is blocks under a tree |
//! | Files | `segment` writes HDF5, and reads it by offset through the `cache` |
//!
//! `docs/btree.md` gives the reasons, and `docs/format-segments.md` the bytes.

#[cfg(target_endian = "big")]
compile_error!("segments are little-endian, and libhdf5 is given native words");

mod activity;
mod backward;
mod bits;
mod blob;
mod cache;
mod checkpoint;
mod cleaner;
mod cpu;
mod cursor;
mod delta;
mod demand;
mod entries;
mod error;
mod filter;
#[cfg(debug_assertions)]
#[doc(hidden)]
pub mod fuzz;
mod hint;
mod layers;
mod levels;
mod lzf;
mod manifest;
mod options;
mod packed;
mod page;
mod pair;
mod point;
mod policy;
mod probe;
mod rows;
mod saved;
mod segment;
mod snapshot;
mod sort;
mod store;
mod survey;
mod tree;
mod union;
mod value_list;
mod varint;
mod window;
mod workroom;

pub use activity::Activity;
pub use cache::Cache;
pub use checkpoint::{Checkpoint, Checkpointed};
pub use cursor::Cursor;
pub use error::{Error, Result};
pub use options::{Options, Sizes};
pub use pair::{Blobs, Pair, Tree};
pub use saved::Saved;
pub use segment::FORMAT_VERSION;
pub use snapshot::Snapshot;
pub use store::{Applied, Store};
pub use survey::{Survey, TreeSurvey};
pub use workroom::Workroom;
