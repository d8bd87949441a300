//! Encodes and decodes frames. A frame is a four-byte big-endian length, followed by one MessagePack value.

use std::io::{self, Write};

use bytes::Bytes;
use rmp::Marker;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::refusal::Refusal;

/// The size limit of an encoded message, without its length prefix.
pub const MAX_FRAME_BYTES: usize = 8 << 20;

pub(crate) const PREFIX_BYTES: usize = 4;

/// How deeply the values in a message may be nested. Decoding is recursive, so this bounds the stack that a peer can
/// make us use.
const MAX_DEPTH: usize = 32;

/// A message ready to send. Clones share the bytes, so one encoding serves many peers.
#[derive(Clone, Debug)]
pub struct Frame(pub(crate) Bytes);

#[derive(Debug, thiserror::Error)]
pub enum EncodeError {
    #[error("a message of {0} bytes is over the frame limit of {MAX_FRAME_BYTES}")]
    TooLarge(usize),
    #[error("a message cannot be encoded: {0}")]
    Unencodable(#[from] rmp_serde::encode::Error),
}

/// A writer that only counts the bytes that it is given.
struct Counter(usize);

impl Write for Counter {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0 += data.len();
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Frame {
    /// An empty frame, which the reader skips. It is sent only to make the peer's QUIC stack acknowledge a packet.
    pub(crate) const PROBE: Self = Self(Bytes::from_static(&[0; PREFIX_BYTES]));

    /// Encodes a message, with each struct as an array of its fields. `protocol::record!` describes how such a struct
    /// may gain a field.
    pub fn encode(message: &impl Serialize) -> Result<Self, EncodeError> {
        Self::build(|buffer| rmp_serde::encode::write(buffer, message))
    }

    /// Encodes a message, with each struct as a map by field name, so that a later release can add any field.
    pub(crate) fn encode_named(message: &impl Serialize) -> Result<Self, EncodeError> {
        Self::build(|buffer| rmp_serde::encode::write_named(buffer, message))
    }

    /// Builds a frame from the bytes that `write` produces. `write` is called twice, first only to measure the size,
    /// because a growing buffer would copy large entries several times.
    fn build(write: impl Fn(&mut dyn Write) -> Result<(), rmp_serde::encode::Error>) -> Result<Self, EncodeError> {
        let mut counter = Counter(PREFIX_BYTES);
        write(&mut counter)?;
        let mut buffer = Vec::with_capacity(counter.0);
        buffer.extend_from_slice(&[0; PREFIX_BYTES]);
        write(&mut buffer)?;
        let length = buffer.len() - PREFIX_BYTES;
        if length > MAX_FRAME_BYTES {
            return Err(EncodeError::TooLarge(length));
        }
        buffer[..PREFIX_BYTES].copy_from_slice(&(length as u32).to_be_bytes());
        Ok(Self(buffer.into()))
    }

    /// The size on the wire, prefix included.
    #[expect(clippy::len_without_is_empty, reason = "a frame always holds its prefix")]
    pub fn len(&self) -> usize {
        self.0.len()
    }
}

/// Cuts a byte stream into frames. Its buffer grows only with the bytes that arrive, so a peer cannot make it allocate
/// by announcing a large frame.
#[derive(Default)]
pub(crate) struct Splitter {
    buffer: Vec<u8>,
    consumed: usize,
}

impl Splitter {
    /// An empty buffer is shrunk to this capacity, so that one large frame does not hold memory for the life of the
    /// link.
    const KEPT_CAPACITY: usize = 64 << 10;

    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Whether the buffer holds the start of an incomplete frame. Call this only after [`Self::next_body`] has returned
    /// `None`.
    pub fn is_partial(&self) -> bool {
        !self.buffer.is_empty()
    }

    /// Returns the body of the next frame, or `None` if that frame has not fully arrived.
    pub fn next_body(&mut self) -> Result<Option<&[u8]>, Refusal> {
        if let Some((prefix, rest)) = self.buffer[self.consumed..].split_first_chunk() {
            let length = body_length(*prefix, MAX_FRAME_BYTES)?;
            if length <= rest.len() {
                let start = self.consumed + PREFIX_BYTES;
                self.consumed = start + length;
                return Ok(Some(&self.buffer[start..self.consumed]));
            }
        }
        self.buffer.drain(..std::mem::take(&mut self.consumed));
        if self.buffer.is_empty() {
            self.buffer.shrink_to(Self::KEPT_CAPACITY);
        }
        Ok(None)
    }
}

/// Decodes a stream that arrives in the given chunks, exactly as a link would. The fuzzer calls this. The error is one
/// of `REFUSAL_REASONS`.
pub fn decode_frames<'a, M: DeserializeOwned>(
    chunks: impl IntoIterator<Item = &'a [u8]>,
) -> Result<Vec<M>, &'static str> {
    let (mut splitter, mut messages) = (Splitter::default(), Vec::new());
    for chunk in chunks {
        splitter.push(chunk);
        while let Some(body) = splitter.next_body().map_err(|refusal| refusal.reason)? {
            if !body.is_empty() {
                messages.push(decode(body).map_err(|refusal| refusal.reason)?);
            }
        }
    }
    Ok(messages)
}

pub(crate) fn body_length(prefix: [u8; PREFIX_BYTES], limit: usize) -> Result<usize, Refusal> {
    Some(u32::from_be_bytes(prefix) as usize).filter(|length| *length <= limit).ok_or(Refusal::OVERSIZED)
}

pub(crate) fn decode<M: DeserializeOwned>(body: &[u8]) -> Result<M, Refusal> {
    check_shape(body).and_then(|()| rmp_serde::from_slice(body).ok()).ok_or(Refusal::GARBLED)
}

/// Checks that `body` is exactly one MessagePack value, that it holds all the data that its headers announce, and that
/// it is not nested too deeply. `rmp_serde` has a depth limit of its own, but does not count enum variants towards it,
/// so a recursive enum would get past that limit.
fn check_shape(mut body: &[u8]) -> Option<()> {
    let mut values_left = [0u64; MAX_DEPTH];
    values_left[0] = 1;
    let mut depth = 0;
    loop {
        while values_left[depth] == 0 {
            if depth == 0 {
                return body.is_empty().then_some(());
            }
            depth -= 1;
        }
        values_left[depth] -= 1;
        let children = skip_value_head(&mut body)?;
        if children > 0 {
            depth += 1;
            *values_left.get_mut(depth)? = children;
        }
    }
}

/// Skips a scalar, or the header of an array or map. Returns how many values the array or map holds, or 0 for a scalar.
fn skip_value_head(body: &mut &[u8]) -> Option<u64> {
    let marker = Marker::from_u8(*body.split_off_first()?);
    let mut count = |width: usize| Some(body.split_off(..width)?.iter().fold(0, |sum, &byte| sum << 8 | byte as u64));
    let payload = match marker {
        Marker::FixArray(length) => return Some(length.into()),
        Marker::Array16 => return count(2),
        Marker::Array32 => return count(4),
        Marker::FixMap(length) => return Some(2 * u64::from(length)),
        Marker::Map16 => return Some(2 * count(2)?),
        Marker::Map32 => return Some(2 * count(4)?),
        Marker::FixPos(_) | Marker::FixNeg(_) | Marker::Null | Marker::True | Marker::False => 0,
        Marker::U8 | Marker::I8 => 1,
        Marker::U16 | Marker::I16 => 2,
        Marker::U32 | Marker::I32 | Marker::F32 => 4,
        Marker::U64 | Marker::I64 | Marker::F64 => 8,
        Marker::FixStr(length) => length.into(),
        Marker::Str8 | Marker::Bin8 => count(1)?,
        Marker::Str16 | Marker::Bin16 => count(2)?,
        Marker::Str32 | Marker::Bin32 => count(4)?,
        // No message uses extension types.
        _ => return None,
    };
    body.split_off(..usize::try_from(payload).ok()?).map(|_| 0)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use serde::Deserialize;

    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Nested {
        Leaf(Bytes, String, BTreeMap<u64, Option<i64>>, Vec<f64>),
        Inner(Box<Nested>),
    }

    fn sample(size: usize) -> Nested {
        let map = (0..size as u64).map(|key| (key << (key % 60), Some(-1 << (key % 60)))).collect();
        Nested::Inner(Box::new(Nested::Leaf(vec![7; size].into(), "x".repeat(size), map, vec![0.5; size])))
    }

    #[test]
    fn messages_survive_any_chunking() {
        let messages = [0, 3, 40, 300, 70_000, 1].map(sample);
        let stream: Vec<u8> = messages.iter().flat_map(|message| Frame::encode(message).unwrap().0).collect();
        for chunk_size in [1, 5, 1200, stream.len()] {
            let mut splitter = Splitter::default();
            let mut decoded = Vec::<Nested>::new();
            for chunk in stream.chunks(chunk_size) {
                splitter.push(chunk);
                while let Some(body) = splitter.next_body().unwrap() {
                    decoded.push(decode(body).unwrap());
                }
            }
            assert!(decoded == messages, "chunks of {chunk_size}");
            assert!(decode_frames::<Nested>(stream.chunks(chunk_size)).unwrap() == messages);
            assert!(splitter.buffer.capacity() <= Splitter::KEPT_CAPACITY);
        }
    }

    #[test]
    fn an_announced_length_allocates_nothing() {
        let mut splitter = Splitter::default();
        splitter.push(&(MAX_FRAME_BYTES as u32).to_be_bytes());
        assert_eq!(splitter.next_body(), Ok(None));
        assert!(splitter.buffer.capacity() < 64);
        assert_eq!(check_shape(&[0xdd, 0xff, 0xff, 0xff, 0xff, 1]), None);
    }

    #[test]
    fn cut_padded_and_deeply_nested_values_are_garbled() {
        let body = Frame::encode(&sample(40)).unwrap().0.slice(PREFIX_BYTES..);
        for length in 0..body.len() {
            assert_eq!(decode::<Nested>(&body[..length]), Err(Refusal::GARBLED));
        }
        assert_eq!(decode::<Nested>(&[&body[..], &[0]].concat()), Err(Refusal::GARBLED));
        let deep = [b"\x81\xa5Inner".repeat(500_000), body.to_vec()].concat();
        assert_eq!(decode::<Nested>(&deep), Err(Refusal::GARBLED));
    }

    #[test]
    fn an_oversized_message_is_not_encoded() {
        let message = Bytes::from(vec![0; MAX_FRAME_BYTES]);
        assert!(matches!(Frame::encode(&message), Err(EncodeError::TooLarge(_))));
    }
}
