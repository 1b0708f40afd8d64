use std::sync::Arc;

use tercet_disk::{Disk, OsDisk};

use crate::page::MAX_ENTRIES;
use crate::value_list::MAX_CHUNK_VALUES;
use crate::{Cache, Workroom};

/// How a store behaves. Every setting may differ from one opening of a folder to the next.
#[derive(Clone, Debug)]
pub struct Options {
    /// When a leaf overflows, keys with more values than this move to value lists. Default 100.
    pub promotion_threshold: usize,
    /// Whether the levels of a tree that is written far more than it is read wait longer to merge.
    /// It is for callers who [tidy](crate::Checkpoint::tidying) when writes stop. Default false.
    pub lazy_merges: bool,
    /// Holds pages, list chunks and blob blocks. Default: 128 MiB, not shared.
    pub cache: Cache,
    /// Where checkpoints gather changes that they cannot stream. Default: 128 MiB, not shared.
    pub workroom: Workroom,
    /// The file system.
    pub disk: Arc<dyn Disk>,
    /// The sizes of the structures on disk.
    pub sizes: Sizes,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            promotion_threshold: 100,
            lazy_merges: false,
            cache: Cache::new(128 << 20),
            workroom: Workroom::new(128 << 20),
            disk: Arc::new(OsDisk),
            sizes: Sizes::default(),
        }
    }
}

/// The sizes of the structures on disk. A size outside its stated range is moved into it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sizes {
    /// A checkpoint starts another segment after this many bytes, and needs about three times as
    /// much memory to write one. Default 16 MiB, at most 1 GiB.
    pub segment_bytes: usize,
    /// The most entries in a page, however well they pack. From 8 to the default, 8,192.
    pub page_entries: usize,
    /// The values in one chunk of a value list dataset. Default 4,096, from 2 to 65,536.
    pub chunk_values: usize,
    /// The bytes in a block of blobs before compression. Default 8 KiB.
    pub block_bytes: usize,
    /// A level of up to this many pairs takes in the next checkpoint's. A tree has only one level
    /// until it is eight times as large, and a step of a merge is at least 128 times. Default 16,384.
    pub level_pairs: usize,
}

impl Sizes {
    /// Sizes at which a few thousand pairs make deep trees, levels and many segments. For tests.
    pub const TINY: Self = Self {
        segment_bytes: 1 << 20,
        page_entries: 16,
        chunk_values: 32,
        block_bytes: 256,
        level_pairs: 8,
    };

    pub(crate) fn clamped(self) -> Self {
        Self {
            segment_bytes: self.segment_bytes.clamp(1, 1 << 30),
            page_entries: self.page_entries.clamp(8, MAX_ENTRIES),
            chunk_values: self.chunk_values.clamp(2, MAX_CHUNK_VALUES),
            block_bytes: self.block_bytes.max(1),
            level_pairs: self.level_pairs.clamp(1, 1 << 30),
        }
    }
}

impl Default for Sizes {
    fn default() -> Self {
        Self {
            segment_bytes: 16 << 20,
            page_entries: MAX_ENTRIES,
            chunk_values: 4096,
            block_bytes: 8 << 10,
            level_pairs: 16 << 10,
        }
    }
}
