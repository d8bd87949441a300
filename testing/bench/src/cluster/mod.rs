//! Starts a cluster as a user would, with `epiraft init` and `epiraft run`, or starts a cluster of etcd. Dropping the
//! [`Cluster`] kills its members.

mod learner;

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use api::client::Tls;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::child;
use crate::memory_cap::MemoryCap;
use crate::scrape::{self, Sample};

const CLIENT_PORT: u16 = 2379;
const PEER_PORT: u16 = 2380;
const METRICS_PORT: u16 = 2381;
const START_DEADLINE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// etcd holds its log in memory until a snapshot. Its default before release 3.6 is ten times this many entries, and
/// with large values those alone would exceed a small memory cap.
const ETCD_SNAPSHOT_ENTRIES: u32 = 10_000;

/// The name to give as a mode in order to start a cluster of etcd instead of epiraft.
pub const ETCD: &str = "etcd";

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Cluster")]
pub struct Setup {
    /// How many members the cluster has
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    pub members: u8,
    /// The modes to run, one after another
    #[arg(long, value_delimiter = ',', default_value = "raft,gossip,gossip-commit,tree")]
    pub modes: Vec<String>,
    /// A line of TOML to add to each member's [replication] table; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE")]
    pub settings: Vec<String>,
    /// The epiraft binary [default: the one beside this program]
    #[arg(long)]
    binary: Option<PathBuf>,
    /// The etcd binary, for the mode `etcd`
    #[arg(long, default_value = ETCD)]
    etcd: PathBuf,
    /// The folder in which members keep their data. It decides which disk is measured [default: the temporary folder]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Keep the members' folders and logs
    #[arg(long)]
    keep: bool,
    /// Run each member in a cgroup that caps its memory and page cache at this many MiB
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    cap_mib: Option<u32>,
    /// The parent of the cgroups of --cap-mib [default: the root of the memory controller]
    #[arg(long, value_name = "DIR")]
    memory_cgroup: Option<PathBuf>,
    /// A flag for each member of etcd, which overrides those of the experiment; may be repeated
    #[arg(long = "etcd-flag", value_name = "FLAG", allow_hyphen_values = true)]
    etcd_overrides: Vec<String>,
    /// Whether clients need TLS and a certificate.
    #[arg(skip)]
    pub tls: bool,
    /// Lines of TOML for each member's [limits] table.
    #[arg(skip)]
    pub limits: Vec<String>,
    /// Extra command-line flags for each member of etcd.
    #[arg(skip)]
    pub etcd_flags: Vec<String>,
    /// The address that the peers of each member dial, in the order of the members. It must have the member's host. A
    /// member beyond the end of this list is dialled directly.
    #[arg(skip)]
    pub proxies: Vec<SocketAddr>,
}

impl Setup {
    pub fn with_members(&self, members: u8) -> Self {
        Self { members, ..self.clone() }
    }

    pub fn with_binary(&self, binary: &Path) -> Self {
        Self { binary: Some(binary.to_owned()), ..self.clone() }
    }

    /// Returns this setup with quotas that `bytes` of live data and their history stay well under, and with a log that
    /// etcd can hold under a memory cap.
    pub fn with_room_for(&self, bytes: u64) -> Self {
        let (mut setup, quota) = (self.clone(), 4 * bytes + (4 << 30));
        setup.limits.push(format!("quota_bytes = {quota}"));
        setup.etcd_flags.push(format!("--quota-backend-bytes={quota}"));
        setup.etcd_flags.push(format!("--snapshot-count={ETCD_SNAPSHOT_ENTRIES}"));
        setup
    }

    /// Returns the address that the peers of a member dial.
    fn peer_address(&self, index: usize, host: Ipv4Addr) -> SocketAddr {
        self.proxies.get(index).copied().unwrap_or((host, PEER_PORT).into())
    }

    /// Returns the command that runs a member's program, and the member's memory cap if this setup has one.
    fn command(&self, program: &Path) -> Result<(Command, Option<MemoryCap>)> {
        let make = |mebibytes| MemoryCap::make(self.memory_cgroup.as_deref(), u64::from(mebibytes) << 20);
        let cap = self.cap_mib.map(make).transpose()?;
        Ok((child::command(program, cap.as_ref().map(MemoryCap::path))?, cap))
    }

    /// Returns a member's config file with this setup's settings, TLS choice and limits added.
    fn apply_to(&self, config: &str) -> Result<String> {
        let config = add_settings(config, &self.settings)?;
        let config = replace(&config, "\n[tls]\n", &format!("\n[tls]\ninsecure_clients = {}\n", !self.tls))?;
        Ok(if self.limits.is_empty() { config } else { format!("{config}\n[limits]\n{}\n", self.limits.join("\n")) })
    }
}

/// The members' use of CPU and memory, read from `/proc`. Unlike a scrape, reading it costs the members nothing.
pub struct ResourceUsage {
    pub taken: Instant,
    /// The CPU time of all members together.
    pub cpu_seconds: f64,
    /// The resident memory of the largest member.
    pub most_resident_bytes: u64,
}

/// A running cluster. Each member is a process on its own loopback address.
pub struct Cluster {
    // This field is declared first, so that the processes are killed before their folder is removed.
    members: Vec<Member>,
    /// The certificates that a client needs in order to connect.
    pub tls: Tls,
    folder: TempDir,
}

/// Everything that is needed to start a member.
struct Launch {
    name: String,
    host: Ipv4Addr,
    data: PathBuf,
    log: PathBuf,
    command: Command,
    cap: Option<MemoryCap>,
}

struct Member {
    name: String,
    host: Ipv4Addr,
    data: PathBuf,
    log: PathBuf,
    /// The command that started the process, which is kept for restarts.
    command: Command,
    process: Child,
    cap: Option<MemoryCap>,
}

impl Member {
    fn start(Launch { name, host, data, log, mut command, cap }: Launch) -> Result<Self> {
        let output = File::options().create(true).append(true).open(&log)?;
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        let process = command.spawn().with_context(|| format!("cannot start {name}"))?;
        Ok(Self { name, host, data, log, command, process, cap })
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        // These two calls fail only if the process is already gone.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

impl Cluster {
    /// Starts a cluster, and returns when every member follows the same leader and has applied its first entry.
    pub async fn start(setup: &Setup, mode: &str) -> Result<Self> {
        Self::start_with(setup, mode, "lan", |_, text| Ok(text)).await
    }

    /// Starts one of several clusters that run at the same time. Each cluster needs a different `ordinal`, counted from
    /// 0, which selects its addresses.
    pub async fn start_beside(setup: &Setup, mode: &str, ordinal: u8) -> Result<Self> {
        let last = ordinal.checked_add(1).and_then(|clusters| clusters.checked_mul(setup.members));
        let last = last.context("the clusters have over 255 members together; lower --members")?;
        Self::start_at(setup, mode, "lan", last - setup.members, |_, text| Ok(text)).await
    }

    /// Starts a cluster with edited config files. `edit` receives each member's index and config file, and returns the
    /// file to use.
    pub async fn start_with(
        setup: &Setup,
        mode: &str,
        profile: &str,
        edit: impl Fn(usize, String) -> Result<String>,
    ) -> Result<Self> {
        Self::start_at(setup, mode, profile, 0, edit).await
    }

    async fn start_at(
        setup: &Setup,
        mode: &str,
        profile: &str,
        hosts_taken: u8,
        edit: impl Fn(usize, String) -> Result<String>,
    ) -> Result<Self> {
        eprintln!("{mode}: starting {} members", setup.members);
        let binary = binary_or_default(&setup.binary)?;
        let parent = setup.dir.clone().unwrap_or_else(std::env::temp_dir);
        let folder =
            tempfile::Builder::new().prefix("epiraft-bench-").disable_cleanup(setup.keep).tempdir_in(parent)?;
        // Flush the file system, because the disk is still busy writing and freeing the previous cluster's data.
        rustix::fs::syncfs(File::open(folder.path())?)?;
        if setup.keep {
            eprintln!("{mode}: data and logs stay in {}", folder.path().display());
        }
        let out = folder.path().join("cluster");
        let hosts: Vec<_> =
            (1..=setup.members).map(|number| (format!("n{number}"), host(hosts_taken + number))).collect();
        let pem = |name| setup.tls.then(|| out.join(name));
        let tls = Tls { ca: pem("ca.pem"), cert: pem("client.pem"), key: pem("client-key.pem") };
        if mode == ETCD {
            if setup.tls {
                // Run `epiraft init` only for its certificates, so that etcd uses the same kind as epiraft.
                init(&binary, &[], &out, &hosts)?;
            }
            let members =
                (0..hosts.len()).map(|index| Member::start(etcd_launch(setup, index, &hosts, folder.path(), &out)?));
            let mut cluster = Self { members: members.collect::<Result<_>>()?, tls, folder };
            cluster.wait_for_leader().await?;
            return Ok(cluster);
        }
        init(&binary, &["--mode", mode, "--profile", profile], &out, &hosts)?;

        let mut members = Vec::new();
        for (index, (name, host)) in hosts.into_iter().enumerate() {
            let config = out.join(&name).join("epiraft.toml");
            let mut text = setup.apply_to(&fs::read_to_string(&config)?)?;
            for proxy in setup.proxies.iter().take(setup.members.into()) {
                let direct = format!("address = \"{}:{PEER_PORT}\"", proxy.ip());
                text = replace(&text, &direct, &format!("address = \"{proxy}\""))?;
            }
            fs::write(&config, edit(index, text)?)?;
            members.push(Member::start(epiraft_launch(setup, (name, host), &config, folder.path())?)?);
        }
        let mut cluster = Self { members, tls, folder };
        cluster.wait_for_leader().await?;
        cluster.wait_for_links().await?;
        Ok(cluster)
    }

    /// Waits until all members agree on a leader, and returns the leader's index.
    pub async fn wait_for_leader(&mut self) -> Result<usize> {
        let deadline = Instant::now() + START_DEADLINE;
        loop {
            self.check_alive()?;
            let error = match self.scrape().await.and_then(|samples| agreed_leader(&samples)) {
                Ok(leader) => return Ok(leader),
                Err(error) => error,
            };
            ensure!(Instant::now() < deadline, "the cluster has no leader after {START_DEADLINE:?}: {error:#}");
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Waits until all links are up and the members have stopped sending link maps. A large cluster elects a leader
    /// before then, and the remaining start-up traffic would be measured as load.
    async fn wait_for_links(&self) -> Result<()> {
        let (deadline, mut maps_sent) = (Instant::now() + START_DEADLINE, 0);
        loop {
            let samples = self.scrape().await?;
            let before = std::mem::replace(&mut maps_sent, samples.iter().map(|sample| sample.link_maps_sent).sum());
            if before == maps_sent && samples.iter().all(|sample| sample.unreachable_peers == 0) {
                return Ok(());
            }
            ensure!(
                Instant::now() < deadline,
                "the links between the members are still down or changing after {START_DEADLINE:?}"
            );
            tokio::time::sleep(POLL_INTERVAL * 4).await;
        }
    }

    pub fn resource_usage(&self) -> Result<ResourceUsage> {
        let mut usage = ResourceUsage { taken: Instant::now(), cpu_seconds: 0.0, most_resident_bytes: 0 };
        for member in &self.members {
            let status = fs::read_to_string(format!("/proc/{}/stat", member.process.id()))?;
            // proc(5) numbers the fields from 1, and field 3 is the first one after the process name.
            let fields: Vec<&str> = status.rsplit(") ").next().unwrap_or_default().split(' ').collect();
            let field = |number: usize| {
                fields
                    .get(number - 3)
                    .and_then(|field| field.parse::<u64>().ok())
                    .context("cannot parse a member's stat file in /proc")
            };
            usage.cpu_seconds += (field(14)? + field(15)?) as f64 / rustix::param::clock_ticks_per_second() as f64;
            usage.most_resident_bytes = usage.most_resident_bytes.max(field(24)? * rustix::param::page_size() as u64);
        }
        Ok(usage)
    }

    /// Returns each member's CPU time, summed over the threads that are still running. These times are exact, while
    /// [`ResourceUsage`] counts in ticks of 10 ms.
    pub fn times_on_cpu(&self) -> Result<Vec<Duration>> {
        let time = |id| {
            let mut nanoseconds = 0;
            for thread in fs::read_dir(format!("/proc/{id}/task"))? {
                let Ok(figures) = fs::read_to_string(thread?.path().join("schedstat")) else { continue };
                nanoseconds += figures.split(' ').next().unwrap_or_default().parse::<u64>()?;
            }
            Ok(Duration::from_nanos(nanoseconds))
        };
        self.process_ids().map(time).collect()
    }

    pub fn time_on_cpu(&self) -> Result<Duration> {
        Ok(self.times_on_cpu()?.into_iter().sum())
    }

    /// Returns how many bytes all members together have given the kernel to write to disk.
    pub fn bytes_written(&self) -> Result<u64> {
        let written = |id| {
            let figures = fs::read_to_string(format!("/proc/{id}/io"))?;
            let figure = figures.lines().find_map(|line| line.strip_prefix("write_bytes: "));
            anyhow::Ok(figure.context("the kernel does not count writes")?.parse::<u64>()?)
        };
        self.process_ids().map(written).sum()
    }

    pub fn process_ids(&self) -> impl Iterator<Item = u32> {
        self.members.iter().map(|member| member.process.id())
    }

    pub fn signal(&self, index: usize, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.members[index].process), signal)?)
    }

    /// Ends a member with SIGKILL, and returns when its process is gone.
    pub fn kill(&mut self, index: usize) -> Result<()> {
        self.members[index].process.kill()?;
        self.members[index].process.wait()?;
        Ok(())
    }

    /// Waits for a member to exit, and starts it again. The caller must already have sent the signal that stops it.
    pub async fn restart(&mut self, index: usize) -> Result<()> {
        let member = &mut self.members[index];
        let deadline = Instant::now() + START_DEADLINE;
        while member.process.try_wait()?.is_none() {
            ensure!(Instant::now() < deadline, "{} did not stop", member.name);
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        member.process = member.command.spawn()?;
        Ok(())
    }

    pub fn client_addresses(&self) -> Vec<SocketAddr> {
        self.members.iter().map(|member| (member.host, CLIENT_PORT).into()).collect()
    }

    pub fn data_folder(&self, index: usize) -> PathBuf {
        self.members[index].data.clone()
    }

    pub fn memory_cap(&self, index: usize) -> Option<&MemoryCap> {
        self.members[index].cap.as_ref()
    }

    /// Scrapes every member's metrics, and returns the samples in the order of the members.
    pub async fn scrape(&self) -> Result<Vec<Sample>> {
        scrape::all(self.members.iter().map(|member| (member.host, METRICS_PORT).into())).await
    }

    /// Runs `work`, and fails early if a member exits meanwhile.
    pub async fn while_alive<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut work = std::pin::pin!(work);
        loop {
            let ended = tokio::time::timeout(POLL_INTERVAL, &mut work).await;
            self.check_alive()?;
            if let Ok(outcome) = ended {
                return outcome;
            }
        }
    }

    /// Fails if a member has exited. The error includes the last lines of that member's log.
    pub fn check_alive(&mut self) -> Result<()> {
        for member in &mut self.members {
            if let Some(status) = member.process.try_wait()? {
                let log = fs::read_to_string(&member.log).unwrap_or_default();
                let lines: Vec<_> = log.lines().collect();
                let is_out_of_memory = member.cap.as_ref().is_some_and(|cap| cap.kills().is_ok_and(|kills| kills > 0));
                let cause = if is_out_of_memory { " for lack of memory; raise --cap-mib" } else { "" };
                let last = lines[lines.len().saturating_sub(10)..].join("\n");
                bail!("{} ended with {status}{cause}:\n{last}", member.name);
            }
        }
        Ok(())
    }
}

fn init(binary: &Path, options: &[&str], out: &Path, hosts: &[(String, Ipv4Addr)]) -> Result<()> {
    let init = Command::new(binary)
        .arg("init")
        .args(options)
        .arg("--out")
        .arg(out)
        .args(hosts.iter().map(|(name, host)| format!("{name}={host}")))
        .output()
        .with_context(|| format!("cannot run {}; build it, or give --binary", binary.display()))?;
    ensure!(init.status.success(), "epiraft init failed: {}", String::from_utf8_lossy(&init.stderr).trim());
    Ok(())
}

fn epiraft_launch(setup: &Setup, (name, host): (String, Ipv4Addr), config: &Path, folder: &Path) -> Result<Launch> {
    let (mut command, cap) = setup.command(&binary_or_default(&setup.binary)?)?;
    command.args(["run", "--config"]).arg(config);
    Ok(Launch {
        data: config.with_file_name("data"),
        log: folder.join(format!("{name}.log")),
        name,
        host,
        command,
        cap,
    })
}

/// Prepares the member of etcd that has `index` in `all`. It runs with etcd's defaults, except for names, addresses and
/// what `setup` asks for.
fn etcd_launch(
    setup: &Setup,
    index: usize,
    all: &[(String, Ipv4Addr)],
    folder: &Path,
    certificates: &Path,
) -> Result<Launch> {
    let (name, host) = &all[index];
    let url = |host: &Ipv4Addr, port| {
        let scheme = if setup.tls && port == CLIENT_PORT { "https" } else { "http" };
        format!("{scheme}://{host}:{port}")
    };
    let peer_url = |index: usize| format!("http://{}", setup.peer_address(index, all[index].1));
    let peers: Vec<String> = (0..all.len()).map(|index| format!("{}={}", all[index].0, peer_url(index))).collect();
    let (data, log) = (folder.join(name), folder.join(format!("{name}.log")));
    let (mut run, cap) = setup.command(&setup.etcd)?;
    run.args(["--name", name, "--initial-cluster", &peers.join(","), "--data-dir"]).arg(&data);
    run.args(["--initial-advertise-peer-urls", &peer_url(index)]);
    for (flag, port) in [
        ("--listen-peer-urls", PEER_PORT),
        ("--listen-client-urls", CLIENT_PORT),
        ("--advertise-client-urls", CLIENT_PORT),
        ("--listen-metrics-urls", METRICS_PORT),
    ] {
        run.args([flag, &url(host, port)]);
    }
    if setup.tls {
        run.arg("--client-cert-auth");
        for (flag, file) in
            [("--trusted-ca-file", "ca.pem"), ("--cert-file", "member.pem"), ("--key-file", "member-key.pem")]
        {
            run.arg(flag).arg(certificates.join(name).join(file));
        }
    }
    run.args(&setup.etcd_flags).args(&setup.etcd_overrides);
    Ok(Launch { name: name.clone(), host: *host, data, log, command: run, cap })
}

pub fn peer_addresses(setup: &Setup) -> Vec<SocketAddr> {
    (1..=setup.members).map(|number| (host(number), PEER_PORT).into()).collect()
}

/// Returns the loopback address of a member. The subnet is derived from this process's id, so that benchmarks can run
/// side by side, and it is never in `127.0.*`.
fn host(number: u8) -> Ipv4Addr {
    let [_, _, high, low] = std::process::id().to_be_bytes();
    Ipv4Addr::new(127, 1 + high % 254, low, number)
}

/// Returns the given path of the epiraft binary, or by default the binary beside this program.
pub fn binary_or_default(given: &Option<PathBuf>) -> Result<PathBuf> {
    given.clone().map_or_else(|| Ok(std::env::current_exe()?.with_file_name("epiraft")), Ok)
}

pub fn add_settings(config: &str, settings: &[String]) -> Result<String> {
    const TABLE: &str = "\n[replication]\n";
    replace(config, TABLE, &format!("{TABLE}{}\n", settings.join("\n")))
}

/// Replaces the first `old` in a config file. Fails if the file lacks `old`, because the experiment would otherwise
/// silently measure a different configuration.
pub fn replace(config: &str, old: &str, new: &str) -> Result<String> {
    ensure!(config.contains(old), "cannot edit the config file, because `epiraft init` did not write `{}`", old.trim());
    Ok(config.replacen(old, new, 1))
}

fn agreed_leader(samples: &[Sample]) -> Result<usize> {
    let leader = samples.iter().position(|sample| sample.is_leader).context("no member leads")?;
    let follows = |sample: &&Sample| sample.has_leader && sample.term == samples[leader].term && sample.applied > 0;
    let following = samples.iter().filter(follows).count();
    ensure!(following == samples.len(), "only {following} of {} members follow the leader", samples.len());
    Ok(leader)
}
