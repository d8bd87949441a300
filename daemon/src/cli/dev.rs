//! `epiraft dev`: runs a cluster of child processes on a loopback address. The members stop when this process ends.

use std::fs::{self, File};
use std::net::{IpAddr, Ipv4Addr, TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use api::client::{self, Tls};
use api::proto::RangeRequest;
use clap::value_parser;
use protocol::Mode;
use tokio::process::{Child, Command};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::cli::init::Plan;
use crate::cli::print_line;
use crate::config::{Address, CLIENT_PORT, Config, FILE_NAME, Listen};
use crate::member::{SHUTDOWN_DEADLINE, StopSignals};

const DEFAULT_MEMBERS: u8 = 3;
/// Each member's three ports lie this far above the previous member's.
const PORT_STEP: u16 = 10;
const READY_DEADLINE: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Arguments {
    /// How many members to run, from 1 to 255 [default: 3]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u8).range(1..))]
    nodes: Option<u8>,
    /// How entries are replicated
    #[arg(long, ignore_case = true, value_parser = crate::cli::mode_parser())]
    mode: Option<Mode>,
    /// Keep the cluster in this folder, or resume the one that is there [default: a temporary folder]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// The loopback address to listen on [default: 127.0.0.1]
    #[arg(long, value_name = "IP")]
    host: Option<IpAddr>,
    /// The first member's client port; the next two are for peers and metrics [default: 2379]
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    port: Option<u16>,
}

/// A member that runs as a child process.
struct Member {
    config: Config,
    log: PathBuf,
    process: Child,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut signals = StopSignals::catch()?;
        let temporary;
        let folder = match &arguments.dir {
            Some(folder) => folder,
            None => {
                temporary = tempfile::TempDir::with_prefix("epiraft-dev-").context("cannot make a temporary folder")?;
                temporary.path()
            }
        };
        let configs = prepare(&arguments, folder)?;
        let started = configs.into_iter().map(|config| Member::start(config, arguments.mode));
        let mut members = started.collect::<Result<Vec<_>, _>>()?;
        let outcome = tokio::select! {
            () = signals.received() => Ok(()),
            outcome = supervise(&mut members, &arguments, folder) => outcome,
        };
        stop(members).await;
        outcome
    })
}

/// Writes a new cluster's files into `folder` unless it holds a cluster already, and returns the members' configs.
fn prepare(arguments: &Arguments, folder: &Path) -> anyhow::Result<Vec<Config>> {
    if configs_in(folder)?.is_empty() {
        let plan = plan(arguments)?;
        // The ports are checked before anything is written, so that the user can retry the same folder with another
        // --port.
        plan.members.iter().try_for_each(|(_, listen)| check_ports(listen))?;
        plan.write(folder, None)?;
    }
    let configs = configs_in(folder)?;
    let vanished = "cannot find the config files that were just written; check that nothing else deletes them";
    let (count, client) = (configs.len(), &configs.first().context(vanished)?.listen.client);
    ensure!(
        arguments.nodes.is_none_or(|nodes| usize::from(nodes) == count)
            && arguments.host.is_none_or(|host| host.to_string() == client.host)
            && arguments.port.is_none_or(|port| port == client.port),
        "{} holds a cluster of {count} at {client}; resume it without --nodes, --host and --port, or use another \
         --dir",
        folder.display()
    );
    configs.iter().try_for_each(|config| check_ports(&config.listen))?;
    Ok(configs)
}

/// Loads the config of each member in `folder`. Founding members come first, and then members that were added later.
/// Each group is in numeric order, so `n2` comes before `n10`.
fn configs_in(folder: &Path) -> anyhow::Result<Vec<Config>> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path().join(FILE_NAME));
    let mut configs =
        paths.filter(|path| path.exists()).map(|path| Config::load(&path)).collect::<Result<Vec<_>, _>>()?;
    configs.sort_by_key(|config| (config.joining, config.name.len(), config.name.clone()));
    Ok(configs)
}

/// Chooses the names and ports of a new cluster's members.
fn plan(arguments: &Arguments) -> anyhow::Result<Plan> {
    let host = arguments.host.unwrap_or(Ipv4Addr::LOCALHOST.into());
    ensure!(host.is_loopback(), "--host must be a loopback address; `epiraft init` makes clusters for a network");
    let address = |offset: u16| {
        let port = arguments.port.unwrap_or(CLIENT_PORT).checked_add(offset);
        anyhow::Ok(Address { host: host.to_string(), port: port.context("--port is too high for this many members")? })
    };
    let member = |position: u16| {
        let base = position * PORT_STEP;
        let listen = Listen { client: address(base)?, peer: address(base + 1)?, metrics: address(base + 2)? };
        anyhow::Ok((format!("n{}", position + 1), listen))
    };
    let members = (0..arguments.nodes.unwrap_or(DEFAULT_MEMBERS).into()).map(member).collect::<Result<_, _>>()?;
    Ok(Plan { mode: arguments.mode.unwrap_or_default(), members, ..Plan::default() })
}

/// Fails if one of a member's ports is in use. Without this check, another server on the client port could answer the
/// readiness probe in the member's place.
fn check_ports(listen: &Listen) -> anyhow::Result<()> {
    let busy = |address| format!("cannot listen on {address} (if etcd or another cluster is running, use --port)");
    for address in [&listen.client, &listen.metrics] {
        TcpListener::bind(address.resolve()?).with_context(|| busy(address))?;
    }
    UdpSocket::bind(listen.peer.resolve()?).map(drop).with_context(|| busy(&listen.peer))
}

impl Member {
    fn start(config: Config, mode: Option<Mode>) -> anyhow::Result<Self> {
        let log = config.path.with_file_name("epiraft.log");
        let file = File::create(&log).with_context(|| format!("cannot write {}", log.display()))?;
        let mut command = Command::new(std::env::current_exe().context("cannot find this program's own file")?);
        command.args(["run", "--stop-with-stdin", "--config"]).arg(&config.path);
        command.args(mode.iter().flat_map(|mode| ["--mode", mode.name()]));
        // The member gets its own process group. Otherwise Ctrl-C would reach the member directly, and `dev` would
        // report the member's exit as a failure.
        command.stdin(Stdio::piped()).stdout(file.try_clone()?).stderr(file).process_group(0);
        let process = command.spawn().with_context(|| format!("cannot start {}", config.name))?;
        Ok(Self { config, log, process })
    }

    /// Returns whether the member answers a linearizable read, which proves that it is in contact with a leader.
    async fn serves(&self) -> bool {
        let read = async {
            let channel = client::connect(&self.config.listen.client.to_string(), &Tls::default()).await.ok()?;
            client::kv(channel).range(RangeRequest { key: "ready".into(), ..Default::default() }).await.ok()
        };
        matches!(timeout(Duration::from_secs(2), read).await, Ok(Some(_)))
    }

    fn was_removed(&self) -> bool {
        self.log_tail().contains("removed from the cluster")
    }

    /// Returns the last ten lines of the member's log, for an error message.
    fn log_tail(&self) -> String {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        format!("its log ends:\n{}", lines[lines.len().saturating_sub(10)..].join("\n"))
    }
}

/// Waits until every member serves, prints their addresses, and then reports each member that exits. Returns only with
/// an error: a member failed to start, or no member is left.
async fn supervise(members: &mut Vec<Member>, arguments: &Arguments, folder: &Path) -> anyhow::Result<()> {
    print_line(format_args!("Starting {} in {}", count(members), folder.display()));
    let deadline = Instant::now() + READY_DEADLINE;
    let mut position = 0;
    while position < members.len() {
        if members[position].serves().await {
            position += 1;
            continue;
        }
        let Member { config, .. } = &members[position];
        ensure!(Instant::now() < deadline, "{} did not become ready; {}", config.name, members[position].log_tail());
        for index in (0..members.len()).rev() {
            let Some(status) = members[index].process.try_wait()? else { continue };
            let member = members.remove(index);
            let name = &member.config.name;
            ensure!(member.was_removed() && !members.is_empty(), "{name} ended ({status}); {}", member.log_tail());
            print_line(format_args!("{name} was removed from the cluster, and stays stopped"));
            position = 0;
        }
        sleep(POLL_INTERVAL).await;
    }
    announce(members, arguments);

    // When a member exits, only report it and keep the others running, because users kill members to try out failover.
    while !members.is_empty() {
        sleep(POLL_INTERVAL).await;
        members.retain_mut(|member| {
            let Ok(Some(status)) = member.process.try_wait() else { return true };
            let (name, path) = (&member.config.name, member.config.path.display());
            print_line(format_args!("{name} ended ({status}). To bring it back: epiraft run --config {path}"));
            false
        });
    }
    bail!("every member has exited")
}

fn count(members: &[Member]) -> String {
    format!("{} member{}", members.len(), if members.len() == 1 { "" } else { "s" })
}

/// Prints the members' addresses and some commands to try.
fn announce(members: &[Member], arguments: &Arguments) {
    let first = &members[0].config;
    let mode = arguments.mode.unwrap_or(first.settings.mode);
    let mut text = format!("\nThe cluster is ready: {} in mode {mode}.\n\n", count(members));
    for Member { config: Config { name, listen, .. }, process, .. } in members {
        let id = process.id().unwrap_or_default();
        text += &format!("  {name:<4} clients {}  metrics {}  pid {id}\n", listen.client, listen.metrics);
    }
    let Listen { client, metrics, .. } = &first.listen;
    let usual = client.host == "127.0.0.1" && client.port == CLIENT_PORT;
    let endpoints = if usual { String::new() } else { format!(" --endpoints {client}") };
    // Under `cargo run` the program is not on the PATH, so the examples use the path by which it was started.
    let program = std::env::args_os().next().map_or("epiraft".into(), PathBuf::from);
    let program = program.display();
    let data_outcome = if arguments.dir.is_some() { "keeps its data" } else { "deletes its data (--dir keeps it)" };
    print_line(format_args!(
        r#"{text}
Try, in another terminal:

  {program} put{endpoints} greeting hello
  {program} get{endpoints} greeting
  {program} status{endpoints}
  etcdctl{endpoints} get greeting
  curl http://{client}/v3/kv/range -d '{{"key": "Z3JlZXRpbmc="}}'
  curl http://{metrics}/metrics

Ctrl-C stops the cluster and {data_outcome}."#
    ));
}

/// Stops the members by closing their standard input, and kills any that has not exited by the deadline.
async fn stop(mut members: Vec<Member>) {
    members.iter_mut().for_each(|member| drop(member.process.stdin.take()));
    let deadline = Instant::now() + SHUTDOWN_DEADLINE + Duration::from_secs(1);
    for Member { mut process, .. } in members {
        if timeout_at(deadline, process.wait()).await.is_err() {
            // Killing fails only if the process has exited in the meantime.
            let _ = process.kill().await;
        }
    }
}
