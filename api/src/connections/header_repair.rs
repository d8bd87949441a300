//! Repairs HTTP/2 requests whose `:authority` header is not a valid host and port, which `h2` would reject with a
//! reset. etcd's Go client 3.4 may send a whole URL there, and 3.5.0 sends `#initially=[host:port]`. The server never
//! reads the authority, so an invalid one is replaced with a placeholder.
//!
//! The first request on a connection decides. If its authority is valid, or its headers cannot be parsed, all bytes
//! pass through unchanged from then on. Otherwise every header block on the connection is re-encoded, because later
//! blocks refer to the HPACK table that earlier ones built.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, BytesMut};
use hyper::http::uri::Authority;
use loona_hpack::Decoder;
use loona_hpack::encoder::encode_integer;
use tokio::io::{AsyncRead, ReadBuf};

/// The bytes with which every HTTP/2 client opens a connection.
pub(super) const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// The size of a frame header: three bytes of length, the type, the flags, and four bytes of stream id.
const HEAD_BYTES: usize = 9;
/// The authority that replaces an invalid one.
const PLACEHOLDER: &[u8] = b"member";
/// The maximum size of a frame's payload. It is HTTP/2's default, and the server is configured with the same value.
pub(super) const PAYLOAD_BYTES: usize = 16_384;
/// The size of the HPACK table. It is HTTP/2's default, and the server is configured with the same value.
pub(super) const TABLE_BYTES: usize = 4096;

// Two frame types and four frame flags from the HTTP/2 specification.
const HEADERS: u8 = 0x1;
const CONTINUATION: u8 = 0x9;
const END_STREAM: u8 = 0x1;
const END_HEADERS: u8 = 0x4;
const PADDED: u8 = 0x8;
const PRIORITY: u8 = 0x20;

/// Wraps the reading side of a client's stream, and repairs the request headers that are read from it.
pub(crate) struct Repaired<S> {
    stream: S,
    /// `None` once the connection is known to need no repair.
    repairer: Option<Box<Repairer>>,
    /// Processed bytes that the server has not read yet.
    output: BytesMut,
}

impl<S> Repaired<S> {
    pub(crate) fn new(stream: S) -> Self {
        Self { stream, repairer: Some(Box::default()), output: BytesMut::new() }
    }
}

/// Parses the client's frames and rewrites their header blocks.
#[derive(Default)]
struct Repairer {
    /// Bytes from the client that do not yet form a whole frame.
    input: BytesMut,
    saw_preface: bool,
    /// Set once a request has been repaired. From then on every header block must be rewritten.
    repairing: bool,
    /// The frames of the header block that is being received, exactly as they arrived.
    held: Vec<u8>,
    /// The HPACK data taken from the frames in `held`.
    block: Vec<u8>,
    decoder: Decoder<'static>,
}

impl Repairer {
    /// Moves all complete frames from `input` to `output`, and rewrites header blocks on the way. Returns `None` if the
    /// connection needs no repair, or if the input is malformed or too large. After `None`, the caller passes the
    /// remaining bytes through unchanged if `repairing` is false, and fails the connection otherwise.
    fn advance(&mut self, output: &mut BytesMut) -> Option<()> {
        if !self.saw_preface {
            if !self.input.starts_with(PREFACE) {
                return PREFACE.starts_with(&self.input).then_some(());
            }
            output.put(self.input.split_to(PREFACE.len()));
            self.decoder.set_max_allowed_table_size(TABLE_BYTES);
            self.saw_preface = true;
        }
        while let Some(&[high, middle, low, kind, flags, ..]) = self.input.first_chunk::<HEAD_BYTES>() {
            let length = u32::from_be_bytes([0, high, middle, low]) as usize;
            if length > PAYLOAD_BYTES || self.held.len() > 2 * PAYLOAD_BYTES {
                return None;
            }
            if self.input.len() < HEAD_BYTES + length {
                break;
            }
            let frame = self.input.split_to(HEAD_BYTES + length);
            let opens = self.held.is_empty();
            if opens && kind != HEADERS {
                output.put(frame);
                continue;
            }
            self.held.extend_from_slice(&frame);
            let (head, payload) = frame.split_at(HEAD_BYTES);
            let continues = kind == CONTINUATION && head[5..] == self.held[5..HEAD_BYTES];
            self.block.extend(if opens { fragment(flags, payload)? } else { continues.then_some(payload)? });
            if flags & END_HEADERS != 0 {
                self.rewrite(output)?;
            }
        }
        Some(())
    }

    /// Writes the header block that has just been received to `output`, as one HEADERS frame with a valid authority.
    /// All fields are written as literals without indexing, so the server's HPACK table stays empty. Returns `None` if
    /// the block is invalid or too large, or if the connection needs no repair.
    fn rewrite(&mut self, output: &mut BytesMut) -> Option<()> {
        let (mut fields, mut repaired) = (Vec::new(), false);
        let decoded = self.decoder.decode_with_cb(&self.block, |name, value| {
            let host = (*name == *b":authority" && Authority::try_from(&*value).is_err()).then_some(PLACEHOLDER);
            repaired |= host.is_some();
            if fields.len() <= PAYLOAD_BYTES {
                fields.push(0);
                for text in [&name, host.unwrap_or(&value)] {
                    fields.extend(encode_integer(text.len(), 7));
                    fields.extend(text);
                }
            }
        });
        if decoded.is_err() || fields.len() > PAYLOAD_BYTES || !(repaired || self.repairing) {
            return None;
        }
        self.repairing = true;
        output.put_uint(fields.len() as u64, 3);
        output.put_slice(&[HEADERS, self.held[4] & END_STREAM | END_HEADERS]);
        output.put_slice(&self.held[5..HEAD_BYTES]);
        output.put_slice(&fields);
        self.held.clear();
        self.block.clear();
        Some(())
    }
}

/// Returns the HPACK data in the payload of a HEADERS frame, without the padding and the priority fields.
fn fragment(flags: u8, payload: &[u8]) -> Option<&[u8]> {
    let (&padding, rest) = if flags & PADDED == 0 { (&0, payload) } else { payload.split_first()? };
    rest.get(if flags & PRIORITY == 0 { 0 } else { 5 }..rest.len().checked_sub(padding.into())?)
}

impl<S: AsyncRead + Unpin> AsyncRead for Repaired<S> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Self { stream, repairer: slot, output } = self.get_mut();
        while output.is_empty() {
            let Some(repairer) = slot else { return Pin::new(stream).poll_read(context, buffer) };
            let mut space = [0; 4096];
            let mut arrived = ReadBuf::new(&mut space);
            ready!(Pin::new(&mut *stream).poll_read(context, &mut arrived))?;
            if arrived.filled().is_empty() {
                return Poll::Ready(Ok(()));
            }
            repairer.input.put_slice(arrived.filled());
            if repairer.advance(output).is_none() {
                if repairer.repairing {
                    return Poll::Ready(Err(io::Error::other(
                        "the client sent an HTTP/2 frame or headers that are malformed or too large",
                    )));
                }
                output.put_slice(&repairer.held);
                output.put_slice(&repairer.input);
                *slot = None;
            }
        }
        let length = output.len().min(buffer.remaining());
        buffer.put_slice(&output[..length]);
        output.advance(length);
        if output.is_empty() {
            // Free the buffer, because most connections need no repair and never use it again.
            *output = BytesMut::new();
        }
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use loona_hpack::Encoder;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags, 0, 0, 0, 1], payload].concat()
    }

    /// Returns the bytes of a connection with two requests. The headers of the first are padded and split over two
    /// frames. The second takes its authority from the HPACK table.
    fn two_requests(authority: &str) -> Vec<u8> {
        let mut encoder = Encoder::new();
        let first = [&[0x41, authority.len() as u8], authority.as_bytes()].concat();
        let second = [vec![0xbe], encoder.encode([(&b":method"[..], &b"POST"[..])])].concat();
        let opening = frame(HEADERS, PADDED | PRIORITY, &[&[2, 0, 0, 0, 0, 9], &first[..3], &[0, 0]].concat());
        let rest = frame(CONTINUATION, END_HEADERS, &first[3..]);
        let last = frame(HEADERS, END_HEADERS | END_STREAM, &second);
        [PREFACE, &opening, &rest, &frame(0, 0, b"data"), &last].concat()
    }

    async fn run_through(input: &[u8], piece: usize) -> io::Result<Vec<u8>> {
        let ((mut client, server), input) = (tokio::io::duplex(piece), input.to_vec());
        tokio::spawn(async move { client.write_all(&input).await });
        let mut output = Vec::new();
        Repaired::new(server).read_to_end(&mut output).await.map(|_| output)
    }

    #[tokio::test]
    async fn only_a_connection_that_opens_with_an_invalid_authority_is_changed() {
        let authority = b"\0\x0a:authority\x06member";
        let last = frame(HEADERS, END_HEADERS | END_STREAM, &[authority, &b"\0\x07:method\x04POST"[..]].concat());
        let repaired = [PREFACE, &frame(HEADERS, END_HEADERS, authority), &frame(0, 0, b"data"), &last].concat();
        for piece in [1, 7, 4096] {
            for invalid in ["http://host:1", "#initially=[host:1]", "/run/etcd.sock", "höst"] {
                assert_eq!(run_through(&two_requests(invalid), piece).await.unwrap(), repaired);
            }
            for valid in [two_requests("host:1"), b"POST / HTTP/1.1\r\n\r\n".to_vec()] {
                assert_eq!(run_through(&valid, piece).await.unwrap(), valid);
            }
        }
    }

    #[tokio::test]
    async fn oversized_headers_end_a_repaired_connection_and_damage_causes_no_panic() {
        let valid = two_requests("https://host:1");
        let oversized = frame(HEADERS, END_HEADERS, &[0xbe; 2000]);
        let endless = [frame(HEADERS, 0, &[]), frame(CONTINUATION, 0, &[]).repeat(5000)].concat();
        for tail in [oversized, endless] {
            assert!(run_through(&[&valid[..], &tail].concat(), 4096).await.is_err());
        }
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..2000 {
            let mut damaged = valid.clone();
            damaged[random.random_range(PREFACE.len()..valid.len())] = random.random();
            assert!(run_through(&damaged, 4096).await.ok().is_none_or(|output| output.starts_with(PREFACE)));
        }
    }
}
