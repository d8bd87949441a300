//! A client that repeats one Range as cheaply as possible. It encodes the request once, writes HTTP/2 frames in
//! batches, and only counts the responses. On two cores, a real client would leave no core for a member's second
//! thread.

use std::net::SocketAddr;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use api::proto::RangeRequest;
use bytes::{Buf, BufMut, Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::grpc::grpc_message;

// Frame types, flags and settings, from RFC 9113.
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;
const INITIAL_WINDOW_SIZE: u16 = 4;
const FRAME_HEAD_BYTES: usize = 9;

const WINDOW_BYTES: u32 = 1 << 30;
const READ_BYTES: usize = 256 << 10;

/// The HPACK headers of the first request. `POST` and `http` come from the static table, and the other four fields are
/// added to the dynamic table.
const FIRST_HEAD: &[u8] =
    b"\x83\x86\x44\x16/etcdserverpb.KV/Range\x41\x05bench\x5f\x10application/grpc\x40\x02te\x08trailers";
/// The HPACK headers of every later request, which take those four fields from the dynamic table.
const LATER_HEAD: &[u8] = b"\x83\x86\xc1\xc0\xbf\xbe";

/// The bytes that a client sends before its first request: the HTTP/2 preface and an empty SETTINGS frame.
pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Answered {
    pub calls: u64,
    pub data_bytes: u64,
}

/// One connection that pipelines requests. It ignores the server's flow control, so the requests in flight must fit in
/// the 64 KiB that every server allows.
pub struct Pipeline {
    socket: TcpStream,
    next_stream: u32,
    incoming: BytesMut,
    outgoing: Vec<u8>,
}

fn put_frame(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    out.put_uint(payload.len() as u64, 3);
    out.put_slice(&[kind, flags]);
    out.put_u32(stream);
    out.put_slice(payload);
}

impl Pipeline {
    pub async fn connect(address: SocketAddr) -> Result<Self> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        let mut outgoing = PREFACE.to_vec();
        let setting = [&INITIAL_WINDOW_SIZE.to_be_bytes()[..], &WINDOW_BYTES.to_be_bytes()].concat();
        put_frame(&mut outgoing, SETTINGS, 0, 0, &setting);
        put_frame(&mut outgoing, WINDOW_UPDATE, 0, 0, &WINDOW_BYTES.to_be_bytes());
        Ok(Self { socket, next_stream: 1, incoming: BytesMut::new(), outgoing })
    }

    /// Keeps between one and two batches of `request` in flight until `end`, and then waits for the last responses.
    pub async fn repeat(&mut self, request: &RangeRequest, batch: u16, end: Instant) -> Result<Answered> {
        let (message, batch) = (grpc_message(request), u64::from(batch));
        let (mut sent, mut answered, mut released_bytes) = (0, Answered::default(), 0);
        loop {
            while sent - answered.calls <= batch && Instant::now() < end {
                (0..batch).for_each(|_| self.put_call(&message));
                sent += batch;
            }
            let is_over = sent == answered.calls;
            if (is_over || !self.outgoing.is_empty()) && answered.data_bytes > released_bytes {
                let increment = (answered.data_bytes - released_bytes) as u32;
                put_frame(&mut self.outgoing, WINDOW_UPDATE, 0, 0, &increment.to_be_bytes());
                released_bytes = answered.data_bytes;
            }
            self.socket.write_all(&self.outgoing).await?;
            self.outgoing.clear();
            if is_over {
                return Ok(answered);
            }
            self.incoming.reserve(READ_BYTES);
            ensure!(self.socket.read_buf(&mut self.incoming).await? > 0, "the member closed the connection");
            take_frames(&mut self.incoming, &mut self.outgoing, &mut answered)?;
        }
    }

    fn put_call(&mut self, message: &Bytes) {
        let head = if self.next_stream == 1 { FIRST_HEAD } else { LATER_HEAD };
        put_frame(&mut self.outgoing, HEADERS, END_HEADERS, self.next_stream, head);
        put_frame(&mut self.outgoing, DATA, END_STREAM, self.next_stream, message);
        self.next_stream += 2;
    }
}

/// Consumes the complete frames in `incoming`. Counts the responses, and acknowledges SETTINGS and PING frames.
fn take_frames(incoming: &mut BytesMut, outgoing: &mut Vec<u8>, answered: &mut Answered) -> Result<()> {
    while let Some((head, rest)) = incoming.split_first_chunk::<FRAME_HEAD_BYTES>()
        && let Some(payload) = rest.get(..(&head[..]).get_uint(3) as usize)
    {
        match (head[3], head[4]) {
            (DATA, _) => answered.data_bytes += payload.len() as u64,
            (HEADERS, flags) if flags & END_STREAM != 0 => answered.calls += 1,
            (SETTINGS, 0) => put_frame(outgoing, SETTINGS, ACK, 0, &[]),
            (PING, 0) => put_frame(outgoing, PING, ACK, 0, payload),
            (RST_STREAM, _) => bail!("the member reset a call: {payload:?}"),
            (GOAWAY, _) => bail!("the member ended the connection: {}", payload.escape_ascii()),
            _ => {}
        }
        incoming.advance(FRAME_HEAD_BYTES + payload.len());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_is_counted_once_wherever_the_reads_split_it() {
        let mut frames = Vec::new();
        put_frame(&mut frames, HEADERS, END_HEADERS, 1, b"head");
        put_frame(&mut frames, DATA, 0, 1, b"answer");
        put_frame(&mut frames, HEADERS, END_HEADERS | END_STREAM, 1, b"status");
        for size in 1..=frames.len() {
            let (mut incoming, mut answered) = (BytesMut::new(), Answered::default());
            for piece in frames.chunks(size) {
                incoming.extend_from_slice(piece);
                take_frames(&mut incoming, &mut Vec::new(), &mut answered).unwrap();
            }
            assert_eq!((answered, incoming.len()), (Answered { calls: 1, data_bytes: 6 }, 0));
        }
    }
}
