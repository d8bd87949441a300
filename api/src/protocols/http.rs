//! The types that connections and protocols exchange. They are the same for HTTP/1.1 and HTTP/2.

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

use crate::access::credential::{Credential, LastToken};
use crate::budget::Account;
use crate::calls::service::Service;
use crate::limits::ANONYMOUS_CALLS_PER_CONNECTION;
use crate::turns::Turns;

pub(crate) type Request = hyper::Request<RequestBody>;
pub(crate) type RequestBody = BoxStream<'static, Result<Bytes, Status>>;
pub(crate) type Response = hyper::Response<ResponseBody>;

/// Returns the error for a request whose body could not be received to its end.
pub(crate) fn cut_short(error: impl std::fmt::Display) -> Status {
    Status::cancelled(format!("the request was cut short: {error}"))
}

/// The state that all calls on one client connection share.
pub(crate) struct ClientState {
    /// The connection's account in the memory budget for requests.
    pub request_account: Arc<Account>,
    /// The connection's account in the memory budget for responses.
    pub response_account: Arc<Account>,
    /// The queue in which long work, such as encoding a large response, waits to run on the connection's thread.
    pub turns: Turns,
    /// The common name in the client's certificate. It is set once the TLS handshake has verified the certificate.
    pub common_name: OnceLock<Arc<str>>,
    /// Limits how many calls that need no login run at once on this connection.
    pub anonymous_calls: Semaphore,
    /// Whether this connection has made a call that changes the membership, and passed that call's access check.
    pub has_changed_members: AtomicBool,
    client: SocketAddr,
    last_token: LastToken,
}

impl ClientState {
    pub fn new(
        request_account: Arc<Account>,
        response_account: Arc<Account>,
        turns: Turns,
        client: SocketAddr,
    ) -> Self {
        let anonymous_calls = Semaphore::new(ANONYMOUS_CALLS_PER_CONNECTION);
        Self {
            request_account,
            response_account,
            turns,
            common_name: OnceLock::new(),
            anonymous_calls,
            has_changed_members: AtomicBool::new(false),
            client,
            last_token: LastToken::default(),
        }
    }

    /// Builds a call's credential from its headers and the connection's certificate.
    pub fn credential(&self, service: &Service, headers: &HeaderMap) -> Credential {
        let common_name = self.common_name.get().filter(|_| service.logins.common_names).cloned();
        Credential::new(self.client, common_name, headers, &self.last_token, &service.lifetimes)
    }
}

pub(crate) enum ResponseBody {
    /// A body that is complete in memory, and its trailers if it has any.
    Whole(Bytes, Option<HeaderMap>),
    /// A body that is produced as the client reads it.
    Frames(BoxStream<'static, Frame<Chunk>>),
}

pub(crate) fn response(code: StatusCode, content_type: &'static str, body: ResponseBody) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = code;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

/// A sequence of byte buffers that HTTP/1.1 sends as one chunk of a chunked body. It never stores an empty buffer.
#[derive(Default)]
pub(crate) struct Chunk {
    pieces: VecDeque<Bytes>,
    /// The total length of `pieces`.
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
