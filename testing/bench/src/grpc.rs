//! A minimal gRPC client that sends calls directly over HTTP/2. The load generator shares its cores with the cluster,
//! and a full gRPC client spends more CPU on a call than the member that answers the call.

use std::net::SocketAddr;

use anyhow::Result;
use bytes::{BufMut, Bytes, BytesMut};
use h2::client::{Builder, SendRequest};
use h2::{RecvStream, SendStream};
use http::header::{CONTENT_TYPE, TE};
use http::{HeaderMap, HeaderValue, Request, Uri};
use prost::Message;
use tokio::net::TcpStream;
use tonic::{Code, Status};

const WINDOW_BYTES: u32 = 4 << 20;

/// A client on one HTTP/2 connection. Clones share the connection.
#[derive(Clone)]
pub struct GrpcClient {
    requests: SendRequest<Bytes>,
    put: Uri,
    range: Uri,
    watch: Uri,
    /// The auth token to send with each call, if any.
    pub token: Option<HeaderValue>,
}

/// The handle that sends requests on a connection, and the auth token to send with them.
type Requests = (SendRequest<Bytes>, Option<HeaderValue>);

fn unavailable_status(error: h2::Error) -> Status {
    Status::unavailable(error.to_string())
}

/// Reads the gRPC status from headers or trailers. Returns `None` if they hold no status.
fn grpc_status(headers: &HeaderMap) -> Option<Result<(), Status>> {
    match headers.get("grpc-status")?.as_bytes() {
        b"0" => Some(Ok(())),
        _ => Status::from_header_map(headers).map(Err),
    }
}

impl GrpcClient {
    pub async fn connect(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let (stream, cork) = api::cork::cork(stream);
        let mut builder = Builder::new();
        builder.initial_window_size(WINDOW_BYTES).initial_connection_window_size(WINDOW_BYTES);
        let (requests, connection) = builder.handshake(stream).await?;
        // The connection's task ends when the last clone of the client is dropped. If the connection fails, the calls
        // on it report the error.
        tokio::spawn(cork.drive(connection));
        let uri = |method| format!("http://{address}/etcdserverpb.{method}").parse();
        Ok(Self { requests, put: uri("KV/Put")?, range: uri("KV/Range")?, watch: uri("Watch/Watch")?, token: None })
    }

    pub async fn put(self, request: api::proto::PutRequest) -> Result<(), Status> {
        Self::call((self.requests, self.token), self.put, request).await
    }

    pub async fn range(self, request: api::proto::RangeRequest) -> Result<(), Status> {
        Self::call((self.requests, self.token), self.range, request).await
    }

    /// Sends a Range, and returns as soon as the response starts to arrive.
    pub async fn open_range(self, request: api::proto::RangeRequest) -> Result<Response, Status> {
        Self::open((self.requests, self.token), self.range, request, true).await
    }

    pub async fn open_watch(self, request: api::proto::WatchRequest) -> Result<Response, Status> {
        Self::open((self.requests, self.token), self.watch, request, false).await
    }

    /// Makes a call and reads the whole response, but keeps only the status.
    async fn call(requests: Requests, uri: Uri, message: impl Message) -> Result<(), Status> {
        let mut answer = Self::open(requests, uri, message, true).await?;
        while answer.next_chunk().await?.is_some() {}
        Ok(())
    }

    /// Sends one message and waits for the response headers. `is_last` closes the request stream after the message.
    async fn open(
        (requests, token): Requests,
        uri: Uri,
        message: impl Message,
        is_last: bool,
    ) -> Result<Response, Status> {
        let head = Request::post(uri)
            .header(CONTENT_TYPE, HeaderValue::from_static("application/grpc"))
            .header(TE, HeaderValue::from_static("trailers"));
        let head = token.into_iter().fold(head, |head, token| head.header("token", token));
        let head = head.body(()).expect("the head is well formed");
        let (answer, mut stream) = requests
            .ready()
            .await
            .map_err(unavailable_status)?
            .send_request(head, false)
            .map_err(unavailable_status)?;
        // Ignore a failure to send. A server that refuses a call early resets the stream, and the response gives the
        // reason.
        let _ = stream.send_data(grpc_message(&message), is_last);
        let (head, body) = answer.await.map_err(unavailable_status)?.into_parts();
        grpc_status(&head.headers).transpose()?;
        Ok(Response { body, _requests: stream })
    }
}

/// Encodes a message behind gRPC's five-byte prefix, which holds a compression flag and the length.
pub fn grpc_message(message: &impl Message) -> Bytes {
    let mut body = BytesMut::with_capacity(message.encoded_len() + 5);
    body.put_u8(0);
    body.put_u32(message.encoded_len() as u32);
    message.encode(&mut body).expect("the buffer grows");
    body.freeze()
}

/// The body of a response, as a stream of bytes that are not decoded.
pub struct Response {
    body: RecvStream,
    _requests: SendStream<Bytes>,
}

impl Response {
    /// Returns the next chunk of the body, or `None` at the end of a successful call. Flow control lets the server send
    /// more only as chunks are read.
    pub async fn next_chunk(&mut self) -> Result<Option<Bytes>, Status> {
        if let Some(data) = self.body.data().await.transpose().map_err(unavailable_status)? {
            self.body.flow_control().release_capacity(data.len()).map_err(unavailable_status)?;
            return Ok(Some(data));
        }
        let trailers = self.body.trailers().await.map_err(unavailable_status)?;
        trailers
            .as_ref()
            .and_then(grpc_status)
            .unwrap_or_else(|| Err(Status::new(Code::Unknown, "the response has no gRPC status")))?;
        Ok(None)
    }
}
