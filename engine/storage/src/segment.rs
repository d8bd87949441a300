//! The bytes of one log segment: a header, then batches.
//!
//! A batch is synced before the next is written. So a bad batch with any sound frame after it is damage. What shows
//! that the last batches were synced is written after their sync, and goes to the disk with the next one. In format 1
//! that is a seal behind each batch, which is lost along with it. In format 2 it is a witness beside the header, so no
//! block can take both a batch and the evidence of it without taking the header too.

use std::ops::Range;

use protocol::{Index, Level};

use crate::Error;

const MAGIC: &[u8; 8] = b"EPIRAFTL";
const FORMAT_WITH_SEALS: u32 = 1;
const FORMAT_WITH_SYNC_MARKER: u32 = 2;
pub const HEADER_BYTES: usize = 32;
const SYNC_MARKER_BYTES: usize = 32;

/// The head of a frame: length, checksum of the body, checksum of the head. A seal is a frame with no body.
pub const FRAME_BYTES: usize = 12;

/// Frames start at multiples of this, which shortens the search for one.
const ALIGNMENT: usize = 4;

#[derive(Clone, Copy, Debug)]
pub struct Header {
    format: u32,
    pub number: u64,
    /// Part of every frame's checksum, so that no stored value can pass for a frame.
    pub salt: u64,
}

/// How far a segment was synced, and the commit index then or later.
#[derive(Clone, Copy, Debug)]
pub struct SyncMarker {
    pub end: usize,
    pub commit: Index,
}

/// What a segment holds.
pub struct Content<'a> {
    pub header: Header,
    pub batches: Vec<&'a [u8]>,
    /// Where the next batch goes.
    pub end: usize,
    pub commit: Index,
    /// The last batches, where nothing shows that their sync succeeded.
    pub maybe_unsynced: Range<usize>,
}

pub fn name(number: u64) -> String {
    format!("{number:016x}.log")
}

pub fn number(name: &str) -> Option<u64> {
    u64::from_str_radix(name.strip_suffix(".log")?, 16).ok().filter(|&number| self::name(number) == name)
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

impl Header {
    pub fn new(number: u64, salt: u64, level: Level) -> Self {
        Self {
            format: if level >= Level::INCARNATION { FORMAT_WITH_SYNC_MARKER } else { FORMAT_WITH_SEALS },
            number,
            salt,
        }
    }

    pub fn has_sync_marker(self) -> bool {
        self.format == FORMAT_WITH_SYNC_MARKER
    }

    /// Where the first batch goes.
    pub fn start(self) -> usize {
        HEADER_BYTES + if self.has_sync_marker() { SYNC_MARKER_BYTES } else { 0 }
    }

    /// The room that follows each batch.
    pub fn seal_bytes(self) -> usize {
        if self.has_sync_marker() { 0 } else { FRAME_BYTES }
    }

    /// All that comes before the first batch.
    pub fn encode(self) -> Vec<u8> {
        let mut bytes =
            [&MAGIC[..], &self.format.to_le_bytes(), &self.number.to_le_bytes(), &self.salt.to_le_bytes()].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        if self.has_sync_marker() {
            bytes.extend(self.sync_marker(SyncMarker { end: self.start(), commit: Index(0) }));
        }
        bytes
    }

    /// A frame of its own, which lies within the first sector and so is never torn.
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

    /// Never zero, so that unwritten space is no frame.
    fn head_checksum(self, offset: usize, length_and_checksum: [u8; 8]) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update([self.salt.to_le_bytes(), (offset as u64).to_le_bytes(), length_and_checksum].as_flattened());
        hasher.finalize().max(1)
    }

    /// Turns [`FRAME_BYTES`] of room and a body into the frame that belongs at `offset`.
    pub fn frame(self, offset: usize, frame: &mut Vec<u8>) {
        let (head, body) = frame.split_at_mut(FRAME_BYTES);
        let length = u32::try_from(body.len()).expect("a batch is far below 4 GiB");
        let start = (u64::from(crc32fast::hash(body)) << 32 | u64::from(length)).to_le_bytes();
        head[..8].copy_from_slice(&start);
        head[8..].copy_from_slice(&self.head_checksum(offset, start).to_le_bytes());
        frame.resize(frame.len().next_multiple_of(ALIGNMENT), 0);
    }

    pub fn seal(self, offset: usize) -> Vec<u8> {
        let mut seal = vec![0; FRAME_BYTES];
        self.frame(offset, &mut seal);
        seal
    }

    fn body_at(self, bytes: &[u8], offset: usize) -> Option<&[u8]> {
        let checksum = u32::from_le_bytes(field(bytes, offset + 8)?);
        if checksum == 0 || checksum != self.head_checksum(offset, field(bytes, offset)?) {
            return None;
        }
        let body = bytes[offset + FRAME_BYTES..].get(..u32::from_le_bytes(field(bytes, offset)?) as usize)?;
        (crc32fast::hash(body).to_le_bytes() == field(bytes, offset + 4)?).then_some(body)
    }
}

pub fn read<'a>(file: &str, bytes: &'a [u8]) -> Result<Content<'a>, Error> {
    let header = Header::decode(bytes).ok_or_else(|| Error::damaged(file, "its header is unreadable"))?;
    Error::check_format(file, header.format, FORMAT_WITH_SYNC_MARKER)?;
    let (mut batches, mut last, mut end) = (Vec::new(), header.start(), header.start());
    while let Some(body) = header.body_at(bytes, end) {
        batches.push(body);
        // A seal is not synced by itself, so it may be missing between two sound batches.
        (last, end) = (end, end + (FRAME_BYTES + body.len()).next_multiple_of(ALIGNMENT) + header.seal_bytes());
    }
    // Release 0.1.0 seals whatever it finds at its start, so a seal does not prove the last batch.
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
    Ok(Content {
        header,
        batches,
        end,
        commit: sync_marker.commit,
        maybe_unsynced: sync_marker.end..end.min(bytes.len()),
    })
}

/// The bodies of the batches that are sound, wherever they lie in a segment that is not.
pub fn salvage(bytes: &[u8]) -> Vec<&[u8]> {
    let Some(header) = Header::decode(bytes) else { return Vec::new() };
    (header.start()..bytes.len()).step_by(ALIGNMENT).filter_map(|offset| header.body_at(bytes, offset)).collect()
}
