//! The commands that change the store, and their form in the log.
//!
//! A command is a format byte, a kind byte, a byte of flags, and fields that each follow their LEB128 length.
//! A revision is eight bytes, little-endian.
//! To extend it, take a new kind or flag. An older member then fails to decode the command, and never misreads it.

use bytes::{Buf, BufMut, Bytes};

use crate::{KeyRange, Revision};

const FORMAT: u8 = 1;

const PUT: u8 = 1;
const DELETE: u8 = 2;
const COMPACT: u8 = 3;
const SWEEP: u8 = 4;

const WANT_PREVIOUS: u8 = 1;
const KEEP_VALUE: u8 = 2;
const KEEP_LEASE: u8 = 4;

/// Seven bits a byte: enough for any length below 32 GiB.
const MAX_LENGTH_BYTES: usize = 5;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    Put(Put),
    Delete(Delete),
    /// Forget what only reads before this revision could see.
    Compact(Revision),
    /// Free more of what is compacted. Every command frees a little, so only an idle store needs this.
    Sweep,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Put {
    pub key: Bytes,
    pub value: Bytes,
    /// Report what the key held before.
    pub want_previous: bool,
    /// Make a new version with the present value. The key must exist.
    pub keep_value: bool,
    /// Leave the key's lease as it is. The key must exist.
    pub keep_lease: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Delete {
    pub keys: KeyRange,
    /// Report what the keys held before.
    pub want_previous: bool,
}

/// Bytes that are no command of this version. Skipping them would let members diverge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Undecodable {
    #[error("the command has format {0}, and this version reads only format {FORMAT}")]
    Format(u8),
    #[error("the command has kind {kind} and flags {flags:#04x}, which this version does not know")]
    Unknown { kind: u8, flags: u8 },
    #[error("the command's fields do not add up to its length")]
    Length,
}

impl Command {
    /// A put with no options.
    pub fn put(key: Bytes, value: Bytes) -> Self {
        Self::Put(Put { key, value, ..Put::default() })
    }

    pub fn encode(&self) -> Bytes {
        let flag = |set: bool, bit: u8| if set { bit } else { 0 };
        let (kind, flags, fields) = match self {
            Self::Put(put) => {
                let keep = flag(put.keep_value, KEEP_VALUE) | flag(put.keep_lease, KEEP_LEASE);
                (PUT, flag(put.want_previous, WANT_PREVIOUS) | keep, [&put.key, &put.value])
            }
            Self::Delete(Delete { keys, want_previous }) => {
                (DELETE, flag(*want_previous, WANT_PREVIOUS), [&keys.start, &keys.end])
            }
            Self::Compact(revision) => return [&[FORMAT, COMPACT, 0][..], &revision.to_le_bytes()].concat().into(),
            Self::Sweep => return Bytes::from_static(&[FORMAT, SWEEP, 0]),
        };
        let head = [FORMAT, kind, flags];
        let room: usize = fields.iter().map(|field| MAX_LENGTH_BYTES + field.len()).sum();
        let mut output = Vec::with_capacity(head.len() + room);
        output.put_slice(&head);
        for field in fields {
            write_field(&mut output, field);
        }
        output.into()
    }

    /// The fields share the memory of `encoded`.
    pub fn decode(encoded: &Bytes) -> Result<Self, Undecodable> {
        let input = &mut encoded.clone();
        let format = read_byte(input)?;
        if format != FORMAT {
            return Err(Undecodable::Format(format));
        }
        let (kind, flags) = (read_byte(input)?, read_byte(input)?);
        let want_previous = flags & WANT_PREVIOUS != 0;
        let command = match kind {
            PUT if flags & !(WANT_PREVIOUS | KEEP_VALUE | KEEP_LEASE) == 0 => Self::Put(Put {
                key: read_field(input)?,
                value: read_field(input)?,
                want_previous,
                keep_value: flags & KEEP_VALUE != 0,
                keep_lease: flags & KEEP_LEASE != 0,
            }),
            DELETE if flags & !WANT_PREVIOUS == 0 => {
                let keys = KeyRange { start: read_field(input)?, end: read_field(input)? };
                Self::Delete(Delete { keys, want_previous })
            }
            COMPACT if flags == 0 => Self::Compact(input.try_get_i64_le().map_err(|_| Undecodable::Length)?),
            SWEEP if flags == 0 => Self::Sweep,
            _ => return Err(Undecodable::Unknown { kind, flags }),
        };
        if input.is_empty() { Ok(command) } else { Err(Undecodable::Length) }
    }
}

fn write_field(output: &mut Vec<u8>, field: &[u8]) {
    let mut length = field.len();
    while length >= 0x80 {
        output.push(length as u8 | 0x80);
        length >>= 7;
    }
    output.push(length as u8);
    output.put_slice(field);
}

fn read_byte(input: &mut Bytes) -> Result<u8, Undecodable> {
    input.try_get_u8().map_err(|_| Undecodable::Length)
}

fn read_field(input: &mut Bytes) -> Result<Bytes, Undecodable> {
    let mut length = 0u64;
    for place in 0..MAX_LENGTH_BYTES {
        let byte = read_byte(input)?;
        length |= u64::from(byte & 0x7f) << (7 * place);
        if byte < 0x80 && length <= input.len() as u64 {
            return Ok(input.split_to(length as usize));
        } else if byte < 0x80 {
            break;
        }
    }
    Err(Undecodable::Length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_encoding_is_stable() {
        assert_eq!(Command::put("k".into(), "vv".into()).encode(), &b"\x01\x01\x00\x01k\x02vv"[..]);
        let delete = Delete { keys: KeyRange::prefix("a".into()), want_previous: true };
        assert_eq!(Command::Delete(delete).encode(), &b"\x01\x02\x01\x01a\x01b"[..]);
    }

    #[test]
    fn fields_of_every_length_class_come_back() {
        for length in [0, 127, 128, 16_383, 16_384, 1 << 21] {
            let command = Command::put("k".into(), vec![7; length].into());
            assert_eq!(Command::decode(&command.encode()), Ok(command));
        }
    }

    #[test]
    fn what_a_later_version_might_write_is_not_misread() {
        let decode = |bytes| Command::decode(&Bytes::from_static(bytes));
        assert_eq!(decode(b"\x02\x01\x00\x01k\x00"), Err(Undecodable::Format(2)));
        assert_eq!(decode(b"\x01\x09\x00\x01k\x00"), Err(Undecodable::Unknown { kind: 9, flags: 0 }));
        assert_eq!(decode(b"\x01\x01\x08\x01k\x00"), Err(Undecodable::Unknown { kind: 1, flags: 8 }));
        assert_eq!(decode(b"\x01\x01\x00\x01k\x00\x00"), Err(Undecodable::Length));
        assert_eq!(decode(b"\x01\x01\x00\xff\xff\xff\xff\x7f"), Err(Undecodable::Length));
    }
}
