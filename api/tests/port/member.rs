//! Starts a member inside the test's process, and sends it plain HTTP requests.

use std::mem::ManuallyDrop;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use actors::Options;
use epiraft_api::client::{self, Channel, Tls};
use epiraft_api::{Limits, Retention};
use metrics::Metrics;
use net::{Authority, Credentials};
use protocol::{Mode, Profile, Settings};
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

const CLUSTER: u64 = 77;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Alone,
    AloneWithTls,
    /// The member is one of two voters. The other never answers, so there is no leader.
    WithoutQuorum,
}

pub struct Member {
    pub address: SocketAddr,
    pub node: actors::Node,
    /// The certificates that a client needs if the member's port uses TLS.
    pub tls: Tls,
    _silent_peer: std::net::UdpSocket,
}

impl Member {
    pub async fn channel(&self) -> Channel {
        client::connect(&self.address.to_string(), &Tls::default()).await.unwrap()
    }
}

/// Starts a member and runs `test` with it. Unless the kind is `WithoutQuorum`, the member is the leader before the
/// test begins.
pub fn with_member(kind: Kind, test: impl AsyncFnOnce(&Member)) {
    with_limits(kind, Limits::default(), test);
}

pub fn with_limits(kind: Kind, limits: Limits, test: impl AsyncFnOnce(&Member)) {
    // The actor system is never dropped, because an actor that stops ends the whole process.
    ManuallyDrop::new(actix_rt::System::new()).block_on(async {
        let member = start(kind, limits).await;
        tokio::time::timeout(Duration::from_secs(60), test(&member)).await.expect("the test ran out of time");
    });
}

/// Creates a temporary folder that is removed only when this process has ended.
///
/// A member's log writer outlives its test, and ends the process if its folder disappears. So a child process removes
/// the folder, once its standard input closes.
fn folder_removed_at_exit() -> PathBuf {
    let folder = TempDir::new().unwrap().keep();
    let mut remover = Command::new("sh");
    remover.args(["-c", r#"read -r _; rm -rf -- "$0""#]).arg(&folder);
    std::mem::forget(remover.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    folder
}

async fn start(kind: Kind, limits: Limits) -> Member {
    let folder = folder_removed_at_exit();
    let authority = Authority::generate(CLUSTER).unwrap();
    let (ca, own) = (authority.own().certificate, authority.issue_member("n1", &["127.0.0.1"]).unwrap());
    let credentials = Credentials::from_pem(ca.as_bytes(), own.certificate.as_bytes(), own.key.as_bytes()).unwrap();
    let client = authority.issue_client("test").unwrap();
    let save = |name: &str, text: &str| {
        let path = folder.join(name);
        std::fs::write(&path, text).unwrap();
        Some(path)
    };
    let tls = Tls { ca: save("ca", &ca), cert: save("cert", &client.certificate), key: save("key", &client.key) };
    let port_tls = (kind == Kind::AloneWithTls).then(|| credentials.client_port());

    let silent_peer = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let peer = |name: &str, address: String| protocol::Member::new(name, &address);
    // A member never dials itself, so its own address need not be the one that it listens on.
    let mut peers = vec![peer("n1", "127.0.0.1:2380".to_owned())];
    if kind == Kind::WithoutQuorum {
        peers.push(peer("n2", silent_peer.local_addr().unwrap().to_string()));
    }
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let metrics = Metrics::new();
    let node = actors::start(Options {
        name: "n1".to_owned(),
        cluster: CLUSTER,
        data_dir: folder.join("data"),
        listen: "127.0.0.1:0".parse().unwrap(),
        credentials,
        peers,
        origin: protocol::Origin::Init,
        store: Default::default(),
        write_served_marker: Box::new(|| ()),
        max_level: protocol::Level::NEWEST,
        client_url: format!("http://{address}"),
        settings: Settings::new(Mode::Raft, Profile::Lan),
        metrics: metrics.clone(),
    })
    .unwrap();
    if kind != Kind::WithoutQuorum {
        eventually("a leader", async || node.status().leader).await;
        let is_listed = || !node.members().members()[0].client_url.is_empty();
        eventually("its client URL in the log", async || is_listed().then_some(())).await;
    }
    tokio::spawn(Retention::default().enforce(node.clone(), limits.quota_bytes));
    let port_tls = port_tls.map(|tls| tokio::sync::watch::channel(tls).1);
    tokio::spawn(epiraft_api::serve(
        listener,
        port_tls,
        node.clone(),
        limits,
        epiraft_api::LoginSettings::default(),
        metrics,
    ));
    Member { address, node, tls, _silent_peer: silent_peer }
}

pub async fn eventually<Found>(wanted: &str, probe: impl AsyncFn() -> Option<Found>) -> Found {
    let deadline = Instant::now() + Duration::from_secs(30);
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {wanted}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Sends one HTTP request, and returns the status code and the body. A body that is not JSON is returned as a JSON
/// string. `line` is the method and the path, such as `GET /health`.
pub async fn http(address: SocketAddr, line: &str, body: &str) -> std::io::Result<(u16, Value)> {
    let mut stream = TcpStream::connect(address).await?;
    stream.write_all(format!("{line} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes()).await?;
    let mut response = String::new();
    stream.read_to_string(&mut response).await?;
    let (head, body) = response.split_once("\r\n\r\n").ok_or(std::io::ErrorKind::InvalidData)?;
    let status = head.split(' ').nth(1).unwrap().parse().unwrap();
    Ok((status, serde_json::from_str(body).unwrap_or_else(|_| body.into())))
}
