//! The heavy clients, called neighbours. They run on their own thread and do not decode large responses, so that their
//! own work does not delay the calls that are measured.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use api::client::{self, Channel, Tls};
use api::proto::watch_request::RequestUnion;
use api::proto::{DeleteRangeRequest, PutRequest, RangeRequest, WatchCreateRequest, WatchRequest};
use bytes::Bytes;
use clap::value_parser;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_rustls::TlsConnector;

use super::Failures;
use crate::grpc::{GrpcClient, Response};
use crate::load::error_kind;
use crate::pipeline::PREFACE;
use crate::range::{self, KEYS_END};

const SMALL_VALUE_BYTES: usize = 8;
const LARGE_VALUE_BYTES: usize = 4000;
const SLOW_BYTES_PER_SECOND: u32 = 256 << 10;
pub const POLL_INTERVAL: Duration = Duration::from_millis(100);
const READ_BYTES: usize = 256 << 10;

/// The start of the watched range, which runs from `bench/` to `bench0`. `JSON_WATCH` gives the same range in base64.
const WATCHED: &str = "bench/";
const JSON_WATCH: &str = r#"{"create_request":{"key":"YmVuY2gv","range_end":"YmVuY2gw"}}"#;
/// The value that is put after the bulk delete. A watcher that has received it has received every event.
/// `LAST_VALUE_IN_JSON` is the same value in base64.
const LAST_VALUE: &str = "the last one";
const LAST_VALUE_IN_JSON: &str = "dGhlIGxhc3Qgb25l";
/// How many trailing bytes of a stream are searched for the last value. Nothing follows the last event, so the tail is
/// enough.
const TAIL_BYTES: usize = 512;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Neighbour {
    /// No neighbour, for comparison
    None,
    /// One delete of very many keys
    Delete,
    /// Watchers of a bulk delete, over gRPC
    GrpcWatchers,
    /// Watchers of a bulk delete, over JSON
    JsonWatchers,
    /// Clients that each ask for one large range, read it slowly for a while, and then read the rest
    Readers,
    /// Clients that connect with TLS over and over; the small calls use TLS too
    Handshakes,
}

#[derive(Clone, Copy, clap::Args)]
#[command(next_help_heading = "Sizes")]
pub struct Sizes {
    /// How many keys the neighbour `delete` deletes
    #[arg(long, default_value_t = 5_000_000, value_parser = value_parser!(u32).range(1..))]
    deleted_keys: u32,
    /// How many watchers there are, each with its own connection
    #[arg(long, default_value_t = 200)]
    watchers: u16,
    /// How many keys the watched delete removes
    #[arg(long, default_value_t = 50_000, value_parser = value_parser!(u32).range(1..))]
    watched_keys: u32,
    /// How many slow readers there are, each with its own connection
    #[arg(long, default_value_t = 100)]
    readers: u16,
    /// How many MB each slow reader asks for
    #[arg(long, default_value_t = 40, value_parser = value_parser!(u16).range(1..=2000))]
    read_megabytes: u16,
    /// How many TLS handshakes are under way at once
    #[arg(long, default_value_t = 500)]
    handshakes: u16,
    /// How many seconds the readers stay slow, the handshakes continue, and the neighbour `none` lasts
    #[arg(long, default_value_t = 10)]
    seconds: u16,
}

impl Sizes {
    /// Returns how many keys must be loaded for the neighbour, and the size of their values.
    pub fn keys(self, neighbour: Neighbour) -> (u32, usize) {
        match neighbour {
            Neighbour::None | Neighbour::Handshakes => (0, SMALL_VALUE_BYTES),
            Neighbour::Delete => (self.deleted_keys, SMALL_VALUE_BYTES),
            Neighbour::GrpcWatchers | Neighbour::JsonWatchers => (self.watched_keys, SMALL_VALUE_BYTES),
            Neighbour::Readers => {
                (u32::from(self.read_megabytes) * 1_000_000 / LARGE_VALUE_BYTES as u32, LARGE_VALUE_BYTES)
            }
        }
    }
}

/// The cluster to load. The neighbour and the small clients all connect to the leader, where they interfere the most.
pub struct Target {
    pub members: Vec<SocketAddr>,
    pub leader: usize,
    pub tls: Tls,
}

impl Target {
    pub fn address(&self) -> SocketAddr {
        self.members[self.leader]
    }
}

/// The results of the neighbour's own calls. They are reported because a member could keep the small calls fast simply
/// by not serving the neighbour.
#[derive(Default)]
pub struct Outcome {
    pub elapsed: Duration,
    pub finished: u64,
    pub failures: Failures,
}

impl Outcome {
    fn record(&mut self, result: Result<()>) {
        let kind = |error: anyhow::Error| error.downcast_ref().map_or_else(|| error.to_string(), error_kind);
        match result {
            Ok(()) => self.finished += 1,
            Err(error) => *self.failures.entry(kind(error)).or_default() += 1,
        }
    }
}

/// The neighbour's calls in flight. All of them are cancelled at the same deadline.
struct Calls {
    running: JoinSet<Result<()>>,
    deadline: Instant,
    outcome: Outcome,
}

impl Calls {
    fn start(&mut self, call: impl Future<Output = Result<()>> + Send + 'static) {
        let call = tokio::time::timeout_at(self.deadline, call);
        self.running.spawn(async { call.await.context("cut off")? });
    }

    /// Waits until at most `most` calls are in flight.
    async fn wait_for_at_most(&mut self, most: usize) -> Result<()> {
        while self.running.len() > most {
            self.outcome.record(self.running.join_next().await.expect("one is under way")?);
        }
        Ok(())
    }
}

impl Neighbour {
    pub async fn run(self, sizes: Sizes, target: Target, limit: Duration) -> Result<Outcome> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (sender, outcome) = tokio::sync::oneshot::channel();
        std::thread::spawn(move || sender.send(runtime.block_on(self.act(sizes, target, limit))));
        outcome.await?
    }

    async fn act(self, sizes: Sizes, target: Target, limit: Duration) -> Result<Outcome> {
        let (start, address) = (Instant::now(), target.address());
        let end = start + limit.min(Duration::from_secs(sizes.seconds.into()));
        let mut calls = Calls { running: JoinSet::new(), deadline: start + limit, outcome: Outcome::default() };
        match self {
            Self::None => tokio::time::sleep_until(end).await,
            Self::Delete => calls.start(delete(target)),
            Self::GrpcWatchers | Self::JsonWatchers => {
                for _ in 0..sizes.watchers {
                    let watcher = tokio::time::timeout_at(calls.deadline, Watcher::open(address, self));
                    calls.start(watcher.await?.context("cannot open a watch")?.read_to_last());
                }
                calls.start(delete_and_put_last(target));
            }
            Self::Readers => (0..sizes.readers).for_each(|_| calls.start(read_slowly(address, end))),
            Self::Handshakes => {
                let connector = connector(&target.tls)?;
                while Instant::now() < end {
                    calls.start(shake_hands(address, connector.clone()));
                    calls.wait_for_at_most(sizes.handshakes.saturating_sub(1).into()).await?;
                }
            }
        }
        calls.wait_for_at_most(0).await?;
        Ok(Outcome { elapsed: start.elapsed(), ..calls.outcome })
    }
}

/// Waits until every member's local store has the key, or, if `present` is false, until none has it.
pub async fn wait_for_key_on_all(channels: &[Channel], key: Bytes, present: bool) {
    let request = RangeRequest { key, serializable: true, ..Default::default() };
    for channel in channels {
        let mut client = client::kv(channel.clone());
        while !client.range(request.clone()).await.is_ok_and(|answer| answer.get_ref().kvs.is_empty() != present) {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}

/// Deletes all loaded keys and waits until every member has applied the delete, which may be long after the call has
/// timed out.
async fn delete(target: Target) -> Result<()> {
    let mut channels = Vec::new();
    for address in &target.members {
        channels.push(client::connect(&address.to_string(), &target.tls).await?);
    }
    let request = DeleteRangeRequest { key: range::key(0), range_end: KEYS_END.into(), prev_kv: false };
    if let Err(status) = client::kv(channels[target.leader].clone()).delete_range(request).await {
        eprintln!("  the delete was answered with: {}", status.message());
    }
    wait_for_key_on_all(&channels, range::key(0), false).await;
    Ok(())
}

async fn delete_and_put_last(target: Target) -> Result<()> {
    let grpc_client = GrpcClient::connect(target.address()).await?;
    delete(target).await?;
    Ok(grpc_client.put(PutRequest { key: WATCHED.into(), value: LAST_VALUE.into(), ..Default::default() }).await?)
}

enum Watcher {
    Grpc(Response),
    Json(TcpStream),
}

impl Watcher {
    /// Opens a watch, and returns once the member has confirmed it.
    async fn open(address: SocketAddr, neighbour: Neighbour) -> Result<Self> {
        if neighbour == Neighbour::GrpcWatchers {
            let create = WatchCreateRequest { key: WATCHED.into(), range_end: KEYS_END.into(), ..Default::default() };
            let request = WatchRequest { request_union: Some(RequestUnion::CreateRequest(create)) };
            let mut answer = GrpcClient::connect(address).await?.open_watch(request).await?;
            answer.next_chunk().await?;
            return Ok(Self::Grpc(answer));
        }
        let mut socket = TcpStream::connect(address).await?;
        // Use HTTP/1.0, in which the body is never chunked, so that no chunk header can split the text that is searched
        // for.
        let request = format!("POST /v3/watch HTTP/1.0\r\nContent-Length: {}\r\n\r\n{JSON_WATCH}", JSON_WATCH.len());
        socket.write_all(request.as_bytes()).await?;
        let mut watcher = Self::Json(socket);
        watcher.read_until(r#""created":true"#).await?;
        Ok(watcher)
    }

    async fn read_to_last(mut self) -> Result<()> {
        self.read_until(if let Self::Grpc(_) = self { LAST_VALUE } else { LAST_VALUE_IN_JSON }).await
    }

    async fn read_until(&mut self, wanted: &str) -> Result<()> {
        let mut tail = Vec::with_capacity(READ_BYTES);
        while !tail.windows(wanted.len()).any(|window| window == wanted.as_bytes()) {
            match self {
                Self::Grpc(answer) => tail.extend_from_slice(&answer.next_chunk().await?.context("the watch ended")?),
                Self::Json(socket) => ensure!(socket.read_buf(&mut tail).await? > 0, "the watch ended"),
            }
            tail.drain(..tail.len().saturating_sub(TAIL_BYTES));
        }
        Ok(())
    }
}

async fn read_slowly(address: SocketAddr, slow_until: Instant) -> Result<()> {
    let request = RangeRequest { key: range::key(0), range_end: KEYS_END.into(), ..Default::default() };
    let mut answer = GrpcClient::connect(address).await?.open_range(request).await?;
    while let Some(piece) = answer.next_chunk().await? {
        if Instant::now() < slow_until {
            tokio::time::sleep(Duration::from_secs(piece.len() as u64) / SLOW_BYTES_PER_SECOND).await;
        }
    }
    Ok(())
}

/// Returns a TLS connector that never resumes a session. Each handshake then costs the member a key exchange, a
/// signature and a certificate check.
fn connector(tls: &Tls) -> Result<TlsConnector> {
    let [ca, cert, key] = [&tls.ca, &tls.cert, &tls.key].map(|path| path.as_ref().expect("the cluster has TLS"));
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(ca)?)?;
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let mut config = rustls::ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_client_auth_cert(vec![CertificateDer::from_pem_file(cert)?], PrivateKeyDer::from_pem_file(key)?)?;
    config.resumption = rustls::client::Resumption::disabled();
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config).into())
}

async fn shake_hands(address: SocketAddr, connector: TlsConnector) -> Result<()> {
    let socket = TcpStream::connect(address).await?;
    socket.set_nodelay(true)?;
    let mut stream = connector.connect(address.ip().into(), socket).await?;
    stream.write_all(PREFACE).await?;
    // In TLS 1.3, a client learns that its certificate was accepted only when the member sends its first byte.
    stream.read_u8().await?;
    Ok(stream.shutdown().await?)
}
