//! The bytes of one log segment: a header, then batches, each followed by a seal.
//!
//! A batch is written and synced before its seal or the next batch is written. So a bad batch with any sound frame
//! after it had been synced and is damage, while one with nothing after it is a torn tail.

use crate::Error;

const MAGIC: &[u8; 8] = b"EPIRAFTL";
const FORMAT: u32 = 1;
pub const HEADER_BYTES: usize = 32;

/// The head of a frame: length, checksum of the body, checksum of the head. A seal is a frame with no body.
pub const FRAME_BYTES: usize = 12;

/// Frames start at multiples of this, which shortens the search for one.
const ALIGNMENT: usize = 4;

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub number: u64,
    /// Part of every frame's checksum, so that no stored value can pass for a frame.
    pub salt: u64,
}

/// What a segment holds.
pub struct Content<'a> {
    pub header: Header,
    pub batches: Vec<&'a [u8]>,
    /// Where the next batch goes.
    pub end: usize,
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
    pub fn encode(self) -> Vec<u8> {
        let mut bytes =
            [&MAGIC[..], &FORMAT.to_le_bytes(), &self.number.to_le_bytes(), &self.salt.to_le_bytes()].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    fn decode(bytes: &[u8]) -> Option<(u32, Self)> {
        let checksum = u32::from_le_bytes(field(bytes, HEADER_BYTES - 4)?);
        let header =
            Self { number: u64::from_le_bytes(field(bytes, 12)?), salt: u64::from_le_bytes(field(bytes, 20)?) };
        let sound = bytes.starts_with(MAGIC) && crc32fast::hash(&bytes[..HEADER_BYTES - 4]) == checksum;
        sound.then_some((u32::from_le_bytes(field(bytes, 8)?), header))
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
    let (format, header) = Header::decode(bytes).ok_or_else(|| Error::damaged(file, "its header is unreadable"))?;
    Error::check_format(file, format, FORMAT)?;
    let (mut batches, mut end) = (Vec::new(), HEADER_BYTES);
    while let Some(body) = header.body_at(bytes, end) {
        batches.push(body);
        // A seal is not synced by itself, so it may be missing between two sound batches.
        end += (FRAME_BYTES + body.len()).next_multiple_of(ALIGNMENT) + FRAME_BYTES;
    }
    if (end..bytes.len()).step_by(ALIGNMENT).any(|offset| header.body_at(bytes, offset).is_some()) {
        return Err(Error::damaged(file, format_args!("the synced batch at byte {end} fails its checksum")));
    }
    Ok(Content { header, batches, end })
}
