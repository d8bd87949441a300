//! bbolt's file format, as far as it takes to read every bucket once and to write a new file.
//!
//! A file is a row of pages. The first two describe it, and the one with the later transaction counts. It points to a
//! B+tree of buckets, each of which is such a tree itself. Numbers are little-endian.
//!
//! The crate `bbolt-rs` is not used: it maps the file and follows its page numbers and offsets in unsafe code, so a
//! damaged file could crash it, where it must be refused with a cause.

mod read;
mod write;

use std::hash::Hasher;

pub use read::{Bucket, Reader};
pub use write::{Layout, Writer};

/// A page's number (u64), its kind and its count of elements (u16 each), and how many more pages it takes (u32).
const HEADER_BYTES: usize = 16;
/// In a branch: the key's distance from the element and its length (u32 each), and the child's page (u64).
/// In a leaf: flags, that distance, and the lengths of the key and of the value, which follows it (u32 each).
const ELEMENT_BYTES: usize = 16;

const BRANCH: u16 = 0x01;
const LEAF: u16 = 0x02;
const META: u16 = 0x04;
const FREE_LIST: u16 = 0x10;

/// The flag of an element whose value is a bucket: its root page and a counter (u64 each). If that page is zero, the
/// bucket's one leaf follows.
const IS_BUCKET: u32 = 0x01;
const BUCKET_BYTES: usize = 16;

/// A meta page has these two, the page size and flags (u32 each); then the root bucket, the free list's page, the count
/// of pages and the transaction; and then a checksum of all that (u64 each).
const MAGIC: u32 = 0xED0C_DAED;
const VERSION: u32 = 2;
const META_BYTES: usize = 56;

/// Whether a file that begins so is a database, sound or not.
pub fn is_database(start: &[u8]) -> bool {
    start.get(HEADER_BYTES..).is_some_and(|meta| meta.starts_with(&MAGIC.to_le_bytes()))
}

fn checksum(meta: &[u8]) -> u64 {
    let mut hasher = fnv::FnvHasher::default();
    hasher.write(meta);
    hasher.finish()
}
