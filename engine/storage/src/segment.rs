//! The byte layout of one log segment: a header, then checksummed batches.
//!
//! Recovery must tell a write that a crash left incomplete from damage to synced data. Each batch is synced before the
//! next is written, so an invalid batch that is followed by any valid frame is damage. Nothing follows the last batch,
//! so after its sync the log writes a proof of that sync, which reaches the disk with the next sync. The two formats
//! differ in that proof:
//!
//! - Format 1 writes a *seal*, an empty frame, after each batch. One lost disk block can destroy both the batch and its
//!   seal, and that loss goes unnoticed.
//! - Format 2 updates a *sync marker* next to the header. One lost block cannot destroy both a batch and the marker
//!   without also destroying the header, whose loss is always noticed.

use std::ops::Range;

use protocol::{Index, Level};

use crate::Error;

const MAGIC: &[u8; 8] = b"EPIRAFTL";
const FORMAT_WITH_SEALS: u32 = 1;
const FORMAT_WITH_SYNC_MARKER: u32 = 2;
pub const HEADER_BYTES: usize = 32;
const SYNC_MARKER_BYTES: usize = 32;

/// The size of the prefix of each frame: the body's length, the body's checksum, and a checksum of the prefix itself.
/// Batches, seals and the sync marker are all stored as frames.
pub const FRAME_BYTES: usize = 12;

/// Frames start at multiples of this many bytes, which shortens the search for a valid frame after an invalid one.
const ALIGNMENT: usize = 4;

/// The header of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    format: u32,
    pub number: u64,
    /// A random number that goes into every frame's checksum, so that a client cannot store a value that looks like a
    /// valid frame.
    pub salt: u64,
}

/// The record, next to a segment's header, of how much of the segment is known to be synced.
#[derive(Clone, Copy, Debug)]
pub struct SyncMarker {
    /// The offset up to which the segment is synced.
    pub end: usize,
    /// The commit index that was known when the marker was written.
    pub commit: Index,
}

/// The parsed content of a segment.
pub struct Content<'a> {
    pub header: Header,
    pub batches: Vec<&'a [u8]>,
    /// The offset at which the next batch will be written.
    pub end: usize,
    /// The commit index from the sync marker, or zero in format 1, which has no marker.
    pub commit: Index,
    /// The byte range of the last batches, for which the segment has no proof of a successful sync. Recovery writes
    /// them again.
    pub maybe_unsynced: Range<usize>,
}

pub fn name(number: u64) -> String {
    format!("{number:016x}.log")
}

/// Parses a segment's number from its file name. It returns `None` for any other file.
pub fn number(name: &str) -> Option<u64> {
    u64::from_str_radix(name.strip_suffix(".log")?, 16).ok().filter(|&number| self::name(number) == name)
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

impl Header {
    pub fn new(number: u64, salt: u64, level: Level) -> Self {
        let format = if level >= Level::INCARNATION { FORMAT_WITH_SYNC_MARKER } else { FORMAT_WITH_SEALS };
        Self { format, number, salt }
    }

    pub fn has_sync_marker(self) -> bool {
        self.format == FORMAT_WITH_SYNC_MARKER
    }

    /// Returns the offset of the first batch.
    pub fn start(self) -> usize {
        HEADER_BYTES + if self.has_sync_marker() { SYNC_MARKER_BYTES } else { 0 }
    }

    /// Returns the bytes to reserve after each batch for its seal, the empty frame that shows that the batch was
    /// synced. Format 2 has no seals, so there the result is zero.
    pub fn seal_bytes(self) -> usize {
        if self.has_sync_marker() { 0 } else { FRAME_BYTES }
    }

    /// Encodes everything before the first batch: the header, and in format 2 the initial sync marker.
    pub fn encode(self) -> Vec<u8> {
        let mut bytes =
            [&MAGIC[..], &self.format.to_le_bytes(), &self.number.to_le_bytes(), &self.salt.to_le_bytes()].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        if self.has_sync_marker() {
            bytes.extend(self.sync_marker(SyncMarker { end: self.start(), commit: Index(0) }));
        }
        bytes
    }

    /// Encodes a sync marker as a frame. The marker lies within the file's first sector, so a crash cannot tear it.
    pub fn sync_marker(self, SyncMarker { end, commit }: SyncMarker) -> Vec<u8> {
        let mut frame = [&[0; FRAME_BYTES][..], &(end as u64).to_le_bytes(), &commit.0.to_le_bytes()].concat();
        self.frame(HEADER_BYTES, &mut frame);
        frame.resize(SYNC_MARKER_BYTES, 0);
        frame
    }

    fn read_sync_marker(self, bytes: &[u8]) -> Option<SyncMarker> {
        let body = self.body_at(bytes, HEADER_BYTES)?;
        let end = u64::from_le_bytes(field(body, 0)?).try_into().ok()?;
        Some(SyncMarker { end, commit: Index(u64::from_le_bytes(field(body, 8)?)) })
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let checksum = u32::from_le_bytes(field(bytes, HEADER_BYTES - 4)?);
        let [number, salt] = [field(bytes, 12)?, field(bytes, 20)?].map(u64::from_le_bytes);
        let is_valid = bytes.starts_with(MAGIC) && crc32fast::hash(&bytes[..HEADER_BYTES - 4]) == checksum;
        is_valid.then_some(Self { format: u32::from_le_bytes(field(bytes, 8)?), number, salt })
    }

    /// Returns the checksum of the prefix of a frame at `offset`. The checksum is never zero, so that zero-filled space
    /// is never a valid frame.
    fn prefix_checksum(self, offset: usize, length_and_checksum: [u8; 8]) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update([self.salt.to_le_bytes(), (offset as u64).to_le_bytes(), length_and_checksum].as_flattened());
        hasher.finalize().max(1)
    }

    /// Completes the frame that will be written at `offset`. `frame` must hold [`FRAME_BYTES`] of space followed by the
    /// body. This writes the length and the checksums into that space, and pads the frame to a multiple of
    /// [`ALIGNMENT`].
    pub fn frame(self, offset: usize, frame: &mut Vec<u8>) {
        let (prefix, body) = frame.split_at_mut(FRAME_BYTES);
        let length = u32::try_from(body.len()).expect("a batch is far below 4 GiB");
        let start = (u64::from(crc32fast::hash(body)) << 32 | u64::from(length)).to_le_bytes();
        prefix[..8].copy_from_slice(&start);
        prefix[8..].copy_from_slice(&self.prefix_checksum(offset, start).to_le_bytes());
        frame.resize(frame.len().next_multiple_of(ALIGNMENT), 0);
    }

    /// Encodes a seal for `offset`: the empty frame that format 1 writes after a batch, once that batch is synced.
    pub fn seal(self, offset: usize) -> Vec<u8> {
        let mut seal = vec![0; FRAME_BYTES];
        self.frame(offset, &mut seal);
        seal
    }

    /// Returns the body of the frame at `offset`, if a frame with valid checksums is there.
    fn body_at(self, bytes: &[u8], offset: usize) -> Option<&[u8]> {
        self.body_of(bytes.get(offset..)?, offset)
    }

    /// Like [`Self::body_at`], given only the bytes of the segment from `offset` on.
    fn body_of(self, frame: &[u8], offset: usize) -> Option<&[u8]> {
        let checksum = u32::from_le_bytes(field(frame, 8)?);
        if checksum == 0 || checksum != self.prefix_checksum(offset, field(frame, 0)?) {
            return None;
        }
        let body = frame[FRAME_BYTES..].get(..u32::from_le_bytes(field(frame, 0)?) as usize)?;
        (crc32fast::hash(body).to_le_bytes() == field(frame, 4)?).then_some(body)
    }

    /// Returns the bodies of the batches that fill `bytes`, which were read from the offset `start`. It returns `None` if
    /// one of them is not valid.
    pub fn batches(self, bytes: &[u8], start: usize) -> Option<Vec<&[u8]>> {
        let (mut bodies, mut at) = (Vec::new(), 0);
        while at < bytes.len() {
            let body = self.body_of(&bytes[at..], start + at)?;
            at += (FRAME_BYTES + body.len()).next_multiple_of(ALIGNMENT) + self.seal_bytes();
            bodies.push(body);
        }
        Some(bodies)
    }
}

/// Parses a segment. It fails if synced data is damaged, and ignores an incomplete last write that a crash left behind.
pub fn read<'a>(file: &str, bytes: &'a [u8]) -> Result<Content<'a>, Error> {
    let header = Header::decode(bytes).ok_or_else(|| Error::damaged(file, "its header is unreadable"))?;
    Error::check_format(file, header.format, FORMAT_WITH_SYNC_MARKER)?;
    let (mut batches, mut last, mut end) = (Vec::new(), header.start(), header.start());
    while let Some(body) = header.body_at(bytes, end) {
        batches.push(body);
        // In format 1, skip the seal (the empty frame after the batch) without checking it. A seal has no sync of its
        // own, so it may be missing between two valid batches.
        (last, end) = (end, end + (FRAME_BYTES + body.len()).next_multiple_of(ALIGNMENT) + header.seal_bytes());
    }
    // In format 1, treat the last batch as possibly unsynced even if a seal follows it. At startup, release 0.1.0 seals
    // whatever batch it finds, so a seal does not prove that the sync succeeded.
    let sync_marker = match header.has_sync_marker() {
        true => header.read_sync_marker(bytes).ok_or_else(|| Error::damaged(file, "its header fails its checksum"))?,
        false => SyncMarker { end: last, commit: Index(0) },
    };
    if end < sync_marker.end && bytes.len() < sync_marker.end {
        let cause = format_args!("it was synced up to byte {}, and ends at byte {}", sync_marker.end, bytes.len());
        return Err(Error::damaged(file, cause));
    }
    if end < sync_marker.end || (end..bytes.len()).step_by(ALIGNMENT).any(|at| header.body_at(bytes, at).is_some()) {
        return Err(Error::damaged(file, format_args!("the synced batch at byte {end} fails its checksum")));
    }
    let maybe_unsynced = sync_marker.end..end.min(bytes.len());
    Ok(Content { header, batches, end, commit: sync_marker.commit, maybe_unsynced })
}

/// Returns the bodies of all batches with valid checksums, wherever they lie in a damaged segment.
pub fn salvage(bytes: &[u8]) -> Vec<&[u8]> {
    let Some(header) = Header::decode(bytes) else { return Vec::new() };
    (header.start()..bytes.len()).step_by(ALIGNMENT).filter_map(|offset| header.body_at(bytes, offset)).collect()
}
