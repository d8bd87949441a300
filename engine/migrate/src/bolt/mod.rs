//! The file format of bbolt, etcd's storage engine. Only enough is implemented to read every bucket once and to write a
//! new file.
//!
//! A file is a sequence of pages. The first two are meta pages, and the one with the later transaction id is current.
//! It points to a B+ tree of buckets, each of which is itself a B+ tree. Numbers are little-endian.
//!
//! The crate `bbolt-rs` is not used, because it maps the file and follows page numbers and offsets in unsafe code. A
//! damaged file could crash it, and epiraft must refuse such a file with an explanation.

mod read;
mod write;

use std::hash::Hasher;

pub use read::{Bucket, Reader};
pub use write::{Layout, Writer};

/// The size of a page's header: the page's number (u64), its kind and its count of elements (u16 each), and the number
/// of overflow pages that follow it (u32).
const HEADER_BYTES: usize = 16;
/// The size of one element of a page.
///
/// A branch element holds the distance from the element to its key and the key's length (u32 each), and the child's
/// page number (u64). A leaf element holds flags, the distance to its key, the key's length and the value's length (u32
/// each). The value follows the key.
const ELEMENT_BYTES: usize = 16;

const BRANCH: u16 = 0x01;
const LEAF: u16 = 0x02;
const META: u16 = 0x04;
const FREE_LIST: u16 = 0x10;

/// The flag of a leaf element whose value is a bucket. That value holds the bucket's root page and a counter (u64
/// each). If the root page is zero, the bucket is inline: its only leaf follows in the value.
const IS_BUCKET: u32 = 0x01;
const BUCKET_BYTES: usize = 16;

/// The number that starts the body of a meta page.
///
/// The body holds this number, the version, the page size and flags (u32 each). Then come the root bucket, the free
/// list's page, the count of pages, the transaction id, and a checksum of everything before it (u64 each).
const MAGIC: u32 = 0xED0C_DAED;
const VERSION: u32 = 2;
const META_BYTES: usize = 56;

/// Whether `start`, the first bytes of a file, has bbolt's magic number. The file may still be damaged.
pub fn is_database(start: &[u8]) -> bool {
    start.get(HEADER_BYTES..).is_some_and(|meta| meta.starts_with(&MAGIC.to_le_bytes()))
}

fn checksum(meta: &[u8]) -> u64 {
    let mut hasher = fnv::FnvHasher::default();
    hasher.write(meta);
    hasher.finish()
}
