//! `epiraft run`: one member. Consensus has the main thread, and clients and metrics have a second.

use std::mem::ManuallyDrop;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use metrics::Metrics;
use protocol::{Member, Mode};
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Runtime;
use tracing_subscriber::filter::Targets;

use crate::config::Config;
use crate::process::{self, StopSignals};

/// A stalled disk must not keep a member from stopping. All that was acknowledged is durable anyway.
pub const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(5);
const LISTEN_BACKLOG: u32 = 1024;

#[derive(clap::Args)]
pub struct Arguments {
    /// The member's TOML file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Use this folder in place of the file's `data_dir`
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Use this mode in place of the file's
    #[arg(long, ignore_case = true, value_parser = crate::mode_parser())]
    mode: Option<Mode>,
    /// What to log: error, warn, info, debug or trace, and exceptions such as `info,epiraft_net=debug`
    #[arg(long, env = "EPIRAFT_LOG", value_name = "FILTER", default_value = "info")]
    log: Targets,
    /// Stop when standard input closes, so that the member cannot outlive the program that started it
    #[arg(long)]
    stop_with_stdin: bool,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    process::abort_on_panic();
    let _logging = process::start_logging(arguments.log);
    process::raise_open_file_limit();
    let mut config = Config::load(&arguments.config)?;
    config.data_dir = arguments.data_dir.unwrap_or(config.data_dir);
    config.settings.mode = arguments.mode.unwrap_or(config.settings.mode);
    // Dropping the system would poll each actor once more, with its runtime already gone. They end with the process.
    let system = ManuallyDrop::new(actix::System::new());
    system.block_on(serve(config, arguments.stop_with_stdin))
}

async fn serve(config: Config, stop_with_stdin: bool) -> anyhow::Result<()> {
    let mut signals = StopSignals::catch()?;
    let credentials = config.credentials()?;
    let peer_address = config.listen.peer.resolve()?;
    let client_address = config.listen.client.resolve()?;
    let metrics_address = config.listen.metrics.resolve()?;
    let client_tls = config.clients_need_certificates(client_address.ip()).then(|| credentials.client_port());
    if client_tls.is_none() && !client_address.ip().is_loopback() {
        tracing::warn!("anyone who can reach {client_address} can read and write, because `insecure_clients` is set");
    }
    tracing::info!(
        name = config.name,
        cluster = %format_args!("{:016x}", config.cluster),
        members = config.peers.len(),
        data_dir = %config.data_dir.display(),
        "starting epiraft {} with {:?}",
        env!("CARGO_PKG_VERSION"),
        config.settings
    );

    let metrics = Metrics::new();
    let peers = config.peers.into_iter();
    let node = actors::start(actors::Options {
        name: config.name,
        cluster: config.cluster,
        data_dir: config.data_dir,
        listen: peer_address,
        credentials,
        peers: peers
            .map(|peer| Member {
                zone: peer.zone,
                priority: peer.priority,
                ..Member::new(&peer.name, &peer.address.to_string())
            })
            .collect(),
        settings: config.settings,
        metrics: metrics.clone(),
    })?;

    // TLS handshakes, JSON and large ranges must not delay a heartbeat.
    let runtime = Edge::new()?;
    let clients = runtime.listen(client_address, "client")?;
    let scrapers = runtime.listen(metrics_address, "metrics")?;
    let scheme = if client_tls.is_some() { "https" } else { "http" };
    let served = node.clone();
    runtime.start(async move {
        tokio::select! {
            () = api::serve(clients, client_tls, served, metrics.clone()) => {}
            () = metrics::serve(scrapers, metrics) => {}
        }
    })?;
    tracing::info!(
        "listening for clients on {scheme}://{client_address}, for peers on UDP {peer_address}, \
         and for metrics on http://{metrics_address}/metrics"
    );

    tokio::select! {
        () = signals.received() => tracing::info!("stopping on a signal"),
        () = process::standard_input_closed(), if stop_with_stdin => tracing::info!("stopping: standard input closed"),
    }
    let stopped = tokio::time::timeout(SHUTDOWN_DEADLINE, node.shut_down()).await;
    stopped.with_context(|| format!("gave up on an orderly stop after {SHUTDOWN_DEADLINE:?}"))
}

/// The runtime of the second thread. It lasts as long as the process, because a runtime cannot be dropped from
/// inside another, which an early error would otherwise do.
struct Edge(&'static Runtime);

impl Edge {
    fn new() -> anyhow::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        Ok(Self(Box::leak(Box::new(runtime.context("cannot make the runtime for clients")?))))
    }

    fn listen(&self, address: SocketAddr, key: &str) -> anyhow::Result<TcpListener> {
        let _entered = self.0.enter();
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
        let listener = socket.and_then(|socket| {
            // Connections of an earlier run linger, and would block a restart for a minute.
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            socket.listen(LISTEN_BACKLOG)
        });
        listener.with_context(|| format!("cannot listen on TCP {address} (`{key}` under [listen])"))
    }

    fn start(self, servers: impl Future<Output = ()> + Send + 'static) -> anyhow::Result<()> {
        let thread = std::thread::Builder::new().name("clients".to_owned()).spawn(move || {
            self.0.block_on(servers);
            unreachable!("the servers run until the process ends")
        });
        thread.map(drop).context("cannot start the thread for clients")
    }
}
