//! What passes between a connection and the faces, whichever version of HTTP it speaks.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use bytes::{Buf, Bytes};
use futures_util::stream::BoxStream;
use hyper::body::Frame;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{HeaderMap, StatusCode};
use tokio::sync::Semaphore;
use tonic::Status;

use crate::access::pass::{LastToken, Pass};
use crate::budget::Account;
use crate::calls::service::Service;
use crate::limits::ANONYMOUS_CALLS_PER_CONNECTION;
use crate::turns::Turns;

pub(crate) type Request = hyper::Request<RequestBody>;
pub(crate) type RequestBody = BoxStream<'static, Result<Bytes, Status>>;
pub(crate) type Response = hyper::Response<ResponseBody>;

/// The connection that a request came on.
pub(crate) struct ClientState {
    pub requests: Arc<Account>,
    pub answers: Arc<Account>,
    /// Those of its thread.
    pub turns: Turns,
    /// That of the client's certificate, once TLS has verified it.
    pub common_name: OnceLock<Arc<str>>,
    /// Places for its calls that need no user.
    pub anonymous_calls: Semaphore,
    /// Whether a call that changes the membership has been admitted on it.
    pub has_changed_members: AtomicBool,
    client: SocketAddr,
    last_token: LastToken,
}

impl ClientState {
    pub fn new(requests: Arc<Account>, answers: Arc<Account>, turns: Turns, client: SocketAddr) -> Self {
        let anonymous_calls = Semaphore::new(ANONYMOUS_CALLS_PER_CONNECTION);
        Self {
            requests,
            answers,
            turns,
            common_name: OnceLock::new(),
            anonymous_calls,
            has_changed_members: AtomicBool::new(false),
            client,
            last_token: LastToken::default(),
        }
    }

    pub fn pass(&self, service: &Service, headers: &HeaderMap) -> Pass {
        let common_name = self.common_name.get().filter(|_| service.logins.common_names).cloned();
        Pass::new(self.client, common_name, headers, &self.last_token, &service.lifetimes)
    }
}

pub(crate) enum ResponseBody {
    /// With its trailers, if it has any.
    Whole(Bytes, Option<HeaderMap>),
    Frames(BoxStream<'static, Frame<Chunk>>),
}

pub(crate) fn response(code: StatusCode, content_type: &'static str, body: ResponseBody) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = code;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

/// Pieces that HTTP/1.1 sends as one chunk. None is empty.
#[derive(Default)]
pub(crate) struct Chunk {
    pieces: VecDeque<Bytes>,
    bytes: usize,
}

impl Chunk {
    pub fn push(&mut self, piece: Bytes) {
        self.bytes += piece.len();
        self.pieces.extend(Some(piece).filter(|piece| !piece.is_empty()));
    }

    pub fn into_pieces(self) -> impl Iterator<Item = Bytes> {
        self.pieces.into_iter()
    }
}

impl From<Bytes> for Chunk {
    fn from(piece: Bytes) -> Self {
        let mut chunk = Self::default();
        chunk.push(piece);
        chunk
    }
}

impl Buf for Chunk {
    fn remaining(&self) -> usize {
        self.bytes
    }

    fn chunk(&self) -> &[u8] {
        self.pieces.front().map_or(&[], |piece| piece)
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        slices.iter_mut().zip(&self.pieces).map(|(slice, piece)| *slice = IoSlice::new(piece)).count()
    }

    fn advance(&mut self, mut count: usize) {
        self.bytes -= count;
        while let Some(first) = self.pieces.front_mut() {
            if count < first.len() {
                return first.advance(count);
            }
            count -= first.len();
            self.pieces.pop_front();
        }
    }
}
