//! Has libhdf5 lay out a draft as an HDF5 file, in memory. No other module calls the library.
//!
//! The library never touches the disk. So it never meets a full one, after which it cannot close
//! its file, and its global lock is never held across I/O.

use std::fmt::Write;
use std::ptr;
use std::sync::atomic::{AtomicU64, Ordering};

use hdf5::{Dataset, File, Group, H5Type, Location};
use hdf5_sys::h5d::H5Dwrite_chunk;
use hdf5_sys::h5f::H5Fget_file_image;
use hdf5_sys::h5p::H5P_DEFAULT;

use super::draft::{Draft, Piece};
use super::header::{ChunkPlace, Extent, FORMAT_VERSION, HEADER_BYTES, Header, crc};
use crate::manifest::{Manifest, Named, root_words};
use crate::page::PAGE_BYTES;
use crate::value_list::is_compressed;

/// libhdf5 finds a chunk's address by walking all of its dataset's chunks.
const CHUNKS_PER_DATASET: usize = 128;
/// The bit of a chunk's filter mask that says that LZF, the second filter, was skipped.
const LZF_SKIPPED: u32 = 0b10;

/// libhdf5 tells files in memory apart by name.
static NEXT_IMAGE: AtomicU64 = AtomicU64::new(0);

/// What the last segment of a checkpoint holds beside its data.
pub struct Commit<'a> {
    pub manifest: &'a Manifest,
    pub state: &'a [u8],
}

/// The whole content of the draft's file.
pub fn build(mut draft: Draft, commit: Option<Commit>) -> hdf5::Result<Vec<u8>> {
    let expected = draft.bytes() + commit.as_ref().map_or(0, |commit| commit.state.len());
    let name = format!("tercet-segment-image-{}", NEXT_IMAGE.fetch_add(1, Ordering::Relaxed));
    let file = File::with_options()
        .with_fapl(|access| access.core_options(expected / 8 + (64 << 10), false).libver_earliest())
        .create(name)?;
    let mut header = Header { number: draft.number, payload: draft.payload, ..Header::default() };
    scalar(&file, "format_version", FORMAT_VERSION)?;
    scalar(&file, "segment", draft.number)?;

    let pages = std::mem::take(&mut draft.pages);
    header.pages = dataset(&file, "pages", &[pages.len() / PAGE_BYTES, PAGE_BYTES], &pages)?;

    header.blocks = dataset(&file, "blob_blocks", &[draft.blocks.len()], &draft.blocks)?;
    header.chunks = write_lists(&file, draft)?;

    if let Some(Commit { manifest, state }) = commit {
        scalar(&file, "applied_index", manifest.applied_index)?;
        write_roots(&file.create_group("tree_roots")?, &manifest.trees)?;
        write_roots(&file.create_group("blob_roots")?, &manifest.blobs)?;
        let checked = |name, bytes: &[u8]| -> hdf5::Result<_> {
            Ok(Extent { checksum: crc(bytes), ..dataset(&file, name, &[bytes.len()], bytes)? })
        };
        header.manifest = checked("manifest", &manifest.encode())?;
        header.state = checked("state", state)?;
        header.payload += header.manifest.length + header.state.length;
    }

    let mut content = image_after_header(&file, pages)?;
    file.close()?;
    let (user_block, body) = content.split_at_mut(HEADER_BYTES);
    header.body =
        Extent { offset: HEADER_BYTES as u64, length: body.len() as u64, checksum: crc(body) };
    user_block.copy_from_slice(&header.encode());
    Ok(content)
}

fn scalar(location: &Location, name: &str, value: u64) -> hdf5::Result<()> {
    location.new_attr::<u64>().create(name)?.write_scalar(&value)
}

/// Writes a contiguous dataset, unless it would be empty.
fn dataset<T: H5Type>(to: &Group, name: &str, shape: &[usize], data: &[T]) -> hdf5::Result<Extent> {
    if data.is_empty() {
        return Ok(Extent::default());
    }
    let dataset = to.new_dataset::<T>().no_chunk().shape(shape).create(name)?;
    dataset.write_raw(data)?;
    let offset = dataset.offset().ok_or("a contiguous dataset has no offset")?;
    Ok(Extent {
        offset: HEADER_BYTES as u64 + offset,
        length: size_of_val(data) as u64,
        checksum: 0,
    })
}

fn write_roots(group: &Group, trees: &Named) -> hdf5::Result<()> {
    for (name, tree) in trees.iter().filter(|(_, tree)| !tree.levels.is_empty()) {
        let roots = tree.levels.iter().flat_map(|level| [level.inserts, level.removes]);
        let words: Vec<u64> = roots.flat_map(root_words).collect();
        let attribute = group.new_attr::<u64>().shape([tree.levels.len(), 2, 5]);
        attribute.create(link_name(name).as_str())?.write_raw(&words)?;
    }
    Ok(())
}

/// Writes the list datasets and their indexes, and returns the extent of the chunk table.
fn write_lists(file: &File, mut draft: Draft) -> hdf5::Result<Extent> {
    let chunks = draft.take_chunks();
    if chunks.is_empty() {
        return Ok(Extent::default());
    }
    let capacity = draft.chunk_values;
    let lists = file.create_group("lists")?;
    let mut places = vec![ChunkPlace::default(); chunks.len()];
    let mut slots: Vec<usize> = (0..chunks.len()).collect();
    slots.sort_by_key(|&slot| chunks[slot].0);
    let by_width = slots.chunk_by(|&a, &b| chunks[a].0 == chunks[b].0);
    for (slots, number) in by_width.flat_map(|slots| slots.chunks(CHUNKS_PER_DATASET)).zip(0..) {
        let width = chunks[slots[0]].0;
        let filtered = lists.new_dataset::<u64>().shuffle().lzf().fletcher32();
        let shaped = filtered.chunk([width, capacity]).shape([width, slots.len() * capacity]);
        let dataset = shaped.create(format!("{number}").as_str())?;
        for (index, &slot) in slots.iter().enumerate() {
            let (stored, column) = (&chunks[slot].1, (index * capacity) as u64);
            let mask = if is_compressed(stored.len(), width, capacity) { 0 } else { LZF_SKIPPED };
            let offset = HEADER_BYTES as u64 + write_chunk(&dataset, index, column, mask, stored)?;
            let extent = Extent { offset, length: stored.len() as u64, checksum: crc(stored) };
            places[slot] = ChunkPlace { extent, width, capacity, dataset: number, column };
        }
    }

    let indexes = file.create_group("list_index")?;
    for (tree, pieces) in &draft.pieces {
        let mut words = Vec::new();
        for Piece { key, link } in pieces {
            let place = &places[link.slot as usize];
            words.extend(key.iter().chain(&[place.dataset, place.column + link.start, link.pairs]));
        }
        let shape = [pieces.len(), words.len() / pieces.len()];
        dataset::<u64>(&indexes, &link_name(tree), &shape, &words)?;
    }

    let words: Vec<u64> = places.iter().flat_map(ChunkPlace::words).collect();
    let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    let extent = dataset(file, "chunks", &[places.len(), ChunkPlace::WORDS], &words)?;
    Ok(Extent { checksum: crc(&bytes), ..extent })
}

/// Stores the dataset's next chunk as it is, and returns its address.
fn write_chunk(
    to: &Dataset,
    index: usize,
    column: u64,
    mask: u32,
    stored: &[u8],
) -> hdf5::Result<u64> {
    let origin = [0, column];
    // SAFETY: the dataset is open and has the two dimensions of `origin`. The library reads only
    // `stored.len()` bytes, and `sync` holds its lock.
    hdf5::h5check(hdf5::sync::sync(|| unsafe {
        H5Dwrite_chunk(
            to.id(),
            H5P_DEFAULT,
            mask,
            origin.as_ptr(),
            stored.len(),
            stored.as_ptr().cast(),
        )
    }))?;
    let info = to.chunk_info(index).filter(|info| info.offset == origin);
    Ok(info.ok_or("a chunk that was just written has no address")?.addr)
}

/// The file's bytes, after room for the header. HDF5 readers look for their signature there too.
///
/// They replace what `content` holds, as its memory is mapped already.
fn image_after_header(file: &File, mut content: Vec<u8>) -> hdf5::Result<Vec<u8>> {
    file.flush()?;
    hdf5::sync::sync(|| {
        // SAFETY: the file is open, and with a null buffer the library only reports the size.
        let size = hdf5::h5check(unsafe { H5Fget_file_image(file.id(), ptr::null_mut(), 0) })?;
        content.resize(HEADER_BYTES + size as usize, 0);
        let body = &mut content[HEADER_BYTES..];
        // SAFETY: the library writes at most `body.len()` bytes to `body`.
        hdf5::h5check(unsafe {
            H5Fget_file_image(file.id(), body.as_mut_ptr().cast(), body.len())
        })?;
        Ok(content)
    })
}

/// Percent-encodes a tree's name, since HDF5 gives `/` and `.` a meaning.
fn link_name(name: &str) -> String {
    let mut encoded = String::new();
    for byte in name.bytes() {
        if byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-') {
            encoded.push(byte.into());
        } else {
            write!(encoded, "%{byte:02X}").expect("writing to a string cannot fail");
        }
    }
    if encoded.is_empty() { "%".into() } else { encoded }
}
