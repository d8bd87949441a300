//! A gRPC client that writes raw HTTP/2 frames, so that a test controls each frame and decides when to read.

use std::collections::HashMap;
use std::io::{self, ErrorKind};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::within_deadline;

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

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

const CANCEL: u32 = 8;
const INITIAL_WINDOW_SIZE: u16 = 4;
const FIRST_WINDOW: i64 = 65_535;
const WIDE_WINDOW: u32 = 1 << 30;
const FRAME_HEAD_BYTES: usize = 9;
const FRAME_BYTES: usize = 16_384;
const MESSAGE_HEAD_BYTES: usize = 5;

/// Encodes a message with gRPC's five-byte prefix.
pub fn framed(message: &impl Message) -> Vec<u8> {
    [&[0][..], &(message.encoded_len() as u32).to_be_bytes(), &message.encode_to_vec()].concat()
}

/// The client's state for one HTTP/2 stream.
#[derive(Default)]
struct Call {
    received: BytesMut,
    ended: bool,
    /// The window updates received for this stream, minus the bytes sent on it. Adding the initial window gives the
    /// bytes that may still be sent.
    credit: i64,
}

/// One HTTP/2 connection. Frames are queued until `flush` is called or a response is awaited. A call is identified by
/// its stream id.
pub struct RawClient {
    socket: TcpStream,
    input: BytesMut,
    output: Vec<u8>,
    calls: HashMap<u32, Call>,
    first_stream_window: i64,
    connection_window: i64,
    pongs: usize,
    /// The error code of the server's last GOAWAY.
    goaway: Option<u32>,
    pub authority: String,
}

impl RawClient {
    /// Connects with flow-control windows so large that the server never has to wait.
    pub async fn connect(endpoint: &str) -> Self {
        let mut wire = Self::stalled(endpoint).await;
        wire.open_windows();
        wire.ping().await.unwrap();
        wire
    }

    /// Connects with HTTP/2's default windows, so that the server can send only 64 KiB until `open_windows` is called. The
    /// connection preface is queued, and has not been sent yet.
    pub async fn stalled(endpoint: &str) -> Self {
        let socket = within_deadline("the port accepts", TcpStream::connect(endpoint)).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let mut wire = Self {
            socket,
            input: BytesMut::new(),
            output: PREFACE.to_vec(),
            calls: HashMap::new(),
            first_stream_window: FIRST_WINDOW,
            connection_window: FIRST_WINDOW,
            pongs: 0,
            goaway: None,
            authority: endpoint.to_owned(),
        };
        wire.queue(SETTINGS, 0, 0, &[]);
        wire
    }

    /// Queues the frames that open the flow-control windows wide.
    pub fn open_windows(&mut self) {
        self.queue(SETTINGS, 0, 0, &[&INITIAL_WINDOW_SIZE.to_be_bytes()[..], &WIDE_WINDOW.to_be_bytes()].concat());
        self.queue(WINDOW_UPDATE, 0, 0, &WIDE_WINDOW.to_be_bytes());
    }

    /// Begins a call of a method such as `KV/Put`.
    pub fn open(&mut self, method: &str) -> u32 {
        let (stream, path) = (2 * self.calls.len() as u32 + 1, format!("/etcdserverpb.{method}"));
        let mut block = Vec::new();
        for (name, value) in [
            (":method", "POST"),
            (":scheme", "http"),
            (":path", &path),
            (":authority", &self.authority),
            ("content-type", "application/grpc"),
            ("te", "trailers"),
        ] {
            // HPACK's literal without indexing. A length of under 127 takes one byte.
            block.push(0);
            for text in [name, value] {
                assert!(text.len() < 127);
                block.push(text.len() as u8);
                block.extend(text.as_bytes());
            }
        }
        self.queue(HEADERS, END_HEADERS, stream, &block);
        self.calls.insert(stream, Call::default());
        stream
    }

    /// Queues one DATA frame, which must fit the server's windows.
    pub fn send(&mut self, stream: u32, data: &[u8]) {
        assert!(data.len() <= self.sendable_bytes(stream), "the server's window is too small for this test");
        self.call(stream).credit -= data.len() as i64;
        self.connection_window -= data.len() as i64;
        self.queue(DATA, 0, stream, data);
    }

    /// Sends `data` of any length, waiting for the server to open its windows as needed.
    pub async fn upload(&mut self, stream: u32, mut data: &[u8]) -> io::Result<()> {
        while !data.is_empty() {
            self.until("there is room to send", |wire| wire.sendable_bytes(stream) > 0 || wire.call(stream).ended)
                .await?;
            if self.call(stream).ended {
                return Err(io::Error::other("the call has ended"));
            }
            let piece;
            (piece, data) = data.split_at(data.len().min(self.sendable_bytes(stream)));
            self.send(stream, piece);
        }
        self.flush().await
    }

    pub fn finish(&mut self, stream: u32) {
        self.queue(DATA, END_STREAM, stream, &[]);
    }

    pub fn cancel(&mut self, stream: u32) {
        self.queue(RST_STREAM, 0, stream, &CANCEL.to_be_bytes());
    }

    /// Queues a complete call with one small request, and returns its stream id.
    pub fn ask(&mut self, method: &str, request: &impl Message) -> u32 {
        let (stream, data) = (self.open(method), framed(request));
        self.connection_window -= data.len() as i64;
        self.queue(DATA, END_STREAM, stream, &data);
        stream
    }

    /// Queues a frame that HTTP/2 forbids: DATA that belongs to no stream.
    pub fn break_protocol(&mut self) {
        self.queue(DATA, 0, 0, b"stray");
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        within_deadline("the frames are sent", self.socket.write_all(&std::mem::take(&mut self.output))).await
    }

    /// Returns once the server has read all that was sent before.
    pub async fn ping(&mut self) -> io::Result<()> {
        let before = self.pongs;
        self.queue(PING, 0, 0, &[0; 8]);
        self.until("a ping is answered", |wire| wire.pongs > before).await
    }

    /// Waits for the next response message of a call, and decodes it.
    pub async fn answer<Answer: Message + Default>(&mut self, stream: u32) -> io::Result<Answer> {
        self.until_received(stream, MESSAGE_HEAD_BYTES).await?;
        let length = (&self.call(stream).received[1..]).get_u32() as usize;
        self.until_received(stream, MESSAGE_HEAD_BYTES + length).await?;
        let message = self.call(stream).received.split_to(MESSAGE_HEAD_BYTES + length);
        Ok(Answer::decode(message.freeze().slice(MESSAGE_HEAD_BYTES..))?)
    }

    /// Waits until a call has at least one unread byte, and returns all of its unread bytes.
    pub async fn piece(&mut self, stream: u32) -> io::Result<Bytes> {
        self.until_received(stream, 1).await?;
        Ok(self.call(stream).received.split().freeze())
    }

    pub async fn until_received(&mut self, stream: u32, bytes: usize) -> io::Result<()> {
        let has_enough = |wire: &mut Self| wire.call(stream).received.len() >= bytes;
        self.until("an answer comes", |wire| has_enough(wire) || wire.call(stream).ended).await?;
        if has_enough(self) { Ok(()) } else { Err(io::Error::other("the call ended without its answer")) }
    }

    /// Waits for a GOAWAY frame, and returns its error code.
    pub async fn goaway(&mut self) -> io::Result<u32> {
        self.until("a GOAWAY comes", |wire| wire.goaway.is_some()).await?;
        Ok(self.goaway.unwrap())
    }

    pub async fn until_closed(&mut self) {
        self.until("the server closes the connection", |_| false).await.unwrap_err();
    }

    async fn until(&mut self, what: &str, mut condition: impl FnMut(&mut Self) -> bool) -> io::Result<()> {
        within_deadline(what, async {
            while !condition(self) {
                if !self.take_frame() {
                    self.flush().await?;
                    self.input.reserve(4 * FRAME_BYTES);
                    if self.socket.read_buf(&mut self.input).await? == 0 {
                        let complaint = format!("the server closed the connection; GOAWAY's code: {:?}", self.goaway);
                        return Err(io::Error::new(ErrorKind::UnexpectedEof, complaint));
                    }
                }
            }
            Ok(())
        })
        .await
    }

    /// Handles the next frame in the input buffer. Returns false if the buffer holds no complete frame.
    fn take_frame(&mut self) -> bool {
        let length = self.input.get(..3).map_or(0, |mut length| length.get_uint(3) as usize);
        if self.input.len() < FRAME_HEAD_BYTES + length {
            return false;
        }
        let mut frame = self.input.split_to(FRAME_HEAD_BYTES + length).split_off(3);
        let (kind, flags, stream) = (frame.get_u8(), frame.get_u8(), frame.get_u32());
        match kind {
            DATA | HEADERS | RST_STREAM => {
                let call = self.call(stream);
                call.ended |= kind == RST_STREAM || flags & END_STREAM != 0;
                if kind == DATA {
                    call.received.extend_from_slice(&frame);
                }
            }
            SETTINGS if flags != ACK => {
                while frame.has_remaining() {
                    if let (INITIAL_WINDOW_SIZE, size) = (frame.get_u16(), frame.get_u32()) {
                        self.first_stream_window = size.into();
                    }
                }
                self.queue(SETTINGS, ACK, 0, &[]);
            }
            PING if flags == ACK => self.pongs += 1,
            PING => self.queue(PING, ACK, 0, &frame),
            GOAWAY => self.goaway = Some((&frame[4..]).get_u32()),
            WINDOW_UPDATE if stream == 0 => self.connection_window += i64::from(frame.get_u32()),
            WINDOW_UPDATE => self.call(stream).credit += i64::from(frame.get_u32()),
            _ => {}
        }
        true
    }

    /// Returns how many bytes the next DATA frame of a call may carry.
    fn sendable_bytes(&mut self, stream: u32) -> usize {
        let stream_window = self.first_stream_window + self.call(stream).credit;
        stream_window.min(self.connection_window).clamp(0, FRAME_BYTES as i64) as usize
    }

    fn call(&mut self, stream: u32) -> &mut Call {
        self.calls.get_mut(&stream).expect("the stream is one that we opened")
    }

    fn queue(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        self.output.put_uint(payload.len() as u64, 3);
        self.output.extend([kind, flags]);
        self.output.put_u32(stream);
        self.output.extend(payload);
    }
}
