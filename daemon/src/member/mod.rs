//! Runs one member, from startup to shutdown. Consensus runs on the main thread, and clients are served on others.

mod acceptor;
mod boot;
pub mod listen;
pub mod logging;
mod memory;
mod metrics_port;
mod open_files;
mod process;
mod reload;
mod served_marker;
mod stop;
mod systemd;

use std::io;
use std::mem::ManuallyDrop;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use metrics::Metrics;
use protocol::{Origin, StopReason};
use tokio::signal::unix::{SignalKind, signal};

use self::listen::Listener;
pub use self::process::{StopSignals, abort_on_panic};
use self::reload::Reloader;
use self::served_marker::ServedMarker;
pub use self::stop::NeedsOperator;
use crate::config::Config;

/// How long a stopping member waits for open requests and for its disk before it exits anyway. A stalled disk must not
/// keep the member from stopping. Exiting loses nothing, because every acknowledged write is durable already.
pub const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(5).saturating_add(api::DRAIN_DEADLINE);

/// Returns whether `folder` holds a member's data, from an earlier run or from a restore. A folder that this user may
/// not read counts as holding data, because that is how a restored folder looks after root has copied it.
pub fn holds_member_data(folder: &Path) -> anyhow::Result<bool> {
    match folder.join("identity").metadata() {
        Ok(_) => Ok(true),
        Err(cause) if storage::is_transient(&cause) => {
            Err(cause).with_context(|| format!("cannot check whether {} holds data", folder.display()))
        }
        Err(cause) => Ok(cause.kind() == io::ErrorKind::PermissionDenied && folder.is_dir()),
    }
}

/// Runs the member until it is asked to stop or has to stop. If the cluster has assigned it another member id, this
/// restarts the process instead of returning.
pub fn run(mut config: Config, stop_with_stdin: bool, logging: logging::Guard) -> anyhow::Result<()> {
    config.limits = open_files::reserve_files(config.limits)?;
    // The actix system is never dropped, because that would poll each actor once more after its runtime is gone. The
    // actors end with the process.
    let system = ManuallyDrop::new(actix_rt::System::new());
    if system.block_on(serve(&config, stop_with_stdin))? != Some(StopReason::Renumbered) {
        return Ok(());
    }
    tracing::info!(
        "restarting this process, to use the member id that the cluster has assigned to this member; no action is \
         needed"
    );
    drop(logging);
    restart_process()
}

/// Restarts this program with `exec`. The process id stays the same, so a supervisor notices nothing. Returns only on
/// failure.
fn restart_process() -> anyhow::Result<()> {
    let mut arguments = std::env::args_os();
    let mut command = std::process::Command::new(std::env::current_exe().context("cannot find this program's file")?);
    Err(command.arg0(arguments.next().unwrap_or_default()).args(arguments).exec())
        .context("cannot restart this process; start the member again")
}

async fn serve(config: &Config, stop_with_stdin: bool) -> anyhow::Result<Option<StopReason>> {
    let mut signals = StopSignals::catch()?;
    let hangups = signal(SignalKind::hangup()).context("cannot catch SIGHUP")?;
    let mut asked_to_stop = std::pin::pin!(async {
        tokio::select! {
            () = signals.received() => tracing::info!("stopping on a signal (SIGTERM or SIGINT)"),
            () = process::standard_input_closed(), if stop_with_stdin => {
                tracing::info!("stopping because standard input has closed and --stop-with-stdin is set")
            }
        }
    });
    tokio::select! {
        biased;
        () = boot::wait_for_clock(config) => {}
        () = &mut asked_to_stop => return Ok(None),
    }
    let certificates = config.certificates()?;
    let [peer_address, client_address, metrics_address] = tokio::select! {
        biased;
        addresses = boot::wait_for_addresses(config) => addresses,
        () = &mut asked_to_stop => return Ok(None),
    };
    let metrics = Metrics::new();
    if config.etcd_series {
        metrics.offer_etcd_series(api::API_VERSION);
    }
    let reloader = Reloader::new(config, client_address, &certificates, metrics.clone());
    let (client_tls, metrics_tls) = (reloader.client_port(), reloader.metrics_port());
    tracing::info!(
        name = config.name,
        cluster = %format_args!("{:016x}", config.cluster),
        members = config.peers.len(),
        data_dir = %config.data_dir.display(),
        mode = %config.settings.mode,
        heartbeat = ?config.settings.heartbeat,
        election_timeout = ?config.settings.election_timeout,
        fast_failover = config.settings.fast_failover,
        link_timeout = ?config.settings.link_timeout,
        request_timeout = ?config.settings.request_timeout,
        quota_bytes = config.limits.quota_bytes,
        memory_bytes = config.memory.0,
        "starting epiraft {}",
        env!("CARGO_PKG_VERSION")
    );

    memory::announce(config, &metrics);

    let [scheme, metrics_scheme] = [&client_tls, &metrics_tls].map(|tls| if tls.is_some() { "https" } else { "http" });
    let marker = ServedMarker::of(config);
    let marker_paths = marker.find()?;
    let origin = if config.joining || marker_paths.is_some() {
        Origin::ExistingCluster
    } else if config.restored {
        Origin::Restore
    } else {
        Origin::Init
    };
    let options = actors::Options {
        name: config.name.clone(),
        cluster: config.cluster,
        data_dir: config.data_dir.clone(),
        listen: peer_address,
        credentials: certificates.peers,
        peers: config.peers.clone(),
        origin,
        write_served_marker: Box::new(|| marker.write_or_retry()),
        max_level: config.max_level,
        client_url: format!("{scheme}://{}", config.client_address),
        settings: config.settings.clone(),
        store: config.store,
        metrics: metrics.clone(),
    };
    let node =
        systemd::while_replaying(|| actors::start(options)).map_err(|error| stop::start_failure(config, error))?;

    reloader.warn_if_insecure(config, &node);
    if let Some(paths) = marker_paths.filter(|_| !node.began_in_cluster()) {
        tracing::warn!(
            "the data folder holds no cluster, but this member has served before, so it will not found one. If {} \
             has been moved or its disk is not mounted, stop this member, put the folder back, and start it again. \
             Otherwise the member waits for its peers, and catches up from them. If a majority has lost its data for \
             good, use `epiraft snapshot restore`. To found a new, empty cluster, stop every member, empty every data \
             folder, and delete {paths} and the same marker file on every other member",
            config.data_dir.display()
        );
    }

    let open = |address, key| listen::open(address).map_err(|cause| listen::bind_error(config, key, address, &cause));
    let client_listener = Listener { socket: open(client_address, "client")?, tls: client_tls };
    let metrics_listener = Listener { socket: open(metrics_address, "metrics")?, tls: metrics_tls };
    let drained = acceptor::start(config, node.clone(), metrics, client_listener, metrics_listener).await?;
    tracing::info!(
        "listening for clients on {scheme}://{client_address}, for peers on UDP {peer_address}, and for metrics on \
         {metrics_scheme}://{metrics_address}/metrics"
    );

    systemd::ready("running");

    let stop_reason = tokio::select! {
        () = asked_to_stop => None,
        () = reloader.run(hangups, &node) => None,
        reason = node.until_stop_reason() => Some(reason),
    };
    // A member that is about to restart itself with `exec` must not send STOPPING=1, or systemd would wait for it to
    // exit and then kill it.
    if stop_reason != Some(StopReason::Renumbered) {
        systemd::stopping();
    }
    node.begin_stop();
    let stopped = tokio::time::timeout(SHUTDOWN_DEADLINE, async {
        drained.await;
        node.shut_down().await;
    })
    .await;
    anyhow::ensure!(
        stopped.is_ok() || stop_reason.is_some(),
        "the member did not stop cleanly within {SHUTDOWN_DEADLINE:?}, and exits anyway. No acknowledged write is \
         lost; check whether its disk is stalled"
    );
    match stop_reason.and_then(|reason| stop::error_for(reason, &node, &config.data_dir)) {
        Some(error) => Err(error.into()),
        None => Ok(stop_reason),
    }
}
