//! The experiment that times small calls while a heavy client, the neighbour, uses the same member.

mod heavy;
mod memory;
mod small;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use api::client::{self, Channel, Code};
use api::proto::{MaintenanceClient, StatusRequest};
use bytes::Bytes;
use clap::{ValueEnum, value_parser};

use self::heavy::{Neighbour, Outcome, Sizes, Target};
use self::memory::Meter;
use self::small::{Call, SmallCalls};
use crate::cluster::{Cluster, ETCD, Setup};
use crate::load::ANSWER_DEADLINE;
use crate::range;
use crate::results::{Results, create_output_folder};
use crate::statistics::{MEBIBYTE, millis, percentile};

/// How long the small calls continue after the neighbour has finished, because a member may still be freeing memory
/// that the neighbour made it use.
const COOL_DOWN: Duration = Duration::from_secs(3);

/// Both systems get this quota and the two txn limits below, so that millions of keys fit and load quickly.
const QUOTA_BYTES: u64 = 8 << 30;
const MAX_TXN_PUTS: usize = 5000;
const MAX_TXN_BYTES: usize = 1 << 20;

const IMPACT: [&str; 8] = [
    "keys loaded",
    "neighbour's seconds",
    "neighbour's calls unfinished",
    "elections",
    "leases lost",
    "small calls failed",
    "members lost",
    "growth of peak memory (MiB)",
];
const LATENCY: [&str; 7] =
    ["put p99", "put worst", "read p99", "read worst", "keep-alive p99", "keep-alive worst", "own delay"];

#[derive(clap::Args)]
#[command(mut_arg("modes", |modes| modes.default_value("tree,etcd").help("The systems: modes of epiraft, or etcd")))]
pub struct Neighbours {
    /// The neighbours to run, each on a fresh cluster
    #[arg(long, value_delimiter = ',', default_value = "none,delete,grpc-watchers,json-watchers,readers,handshakes")]
    neighbours: Vec<Neighbour>,
    /// The time limit in seconds for epiraft. It applies once to loading the keys, and again to running the neighbour
    #[arg(long, default_value_t = 120, value_parser = value_parser!(u32).range(1..))]
    limit: u32,
    /// The time limit in seconds for etcd, which applies like --limit
    #[arg(long, default_value_t = 40, value_parser = value_parser!(u32).range(1..))]
    etcd_limit: u32,
    /// Kill a member once its resident memory passes this many MiB, as a container's limit would
    #[arg(long, default_value_t = 5120, value_name = "MIB")]
    memory_cap: u32,
    /// The time to live of the small clients' leases, in seconds; each is renewed once a second
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u16).range(2..))]
    ttl: u16,
    /// The folder for the CSV files
    #[arg(long, default_value = "bench-results")]
    out: PathBuf,
    #[command(flatten)]
    sizes: Sizes,
    #[command(flatten)]
    setup: Setup,
}

/// How often each kind of failure happened.
type Failures = BTreeMap<String, u64>;

impl Neighbours {
    pub async fn run(self) -> Result<()> {
        create_output_folder(&self.out)?;
        let (mut impact, mut latency) = (Results::new(&IMPACT), Results::new(&LATENCY));
        let mut failed_trials = 0;
        for &neighbour in &self.neighbours {
            for system in &self.setup.modes {
                let series = format!("{}: {system}", neighbour.to_possible_value().expect("none is hidden").get_name());
                eprintln!("{series}");
                // Record a failed trial as NaN and go on, so that the figures of the other trials are not lost.
                let rows = self.trial(neighbour, system).await.unwrap_or_else(|error| {
                    eprintln!("  the trial failed: {error:#}");
                    failed_trials += usize::from(system != ETCD);
                    (IMPACT.map(|_| f64::NAN), LATENCY.map(|_| f64::NAN).into())
                });
                impact.add(&series, rows.0);
                latency.add(&series, rows.1);
            }
        }
        impact.publish(&self.out.join("neighbours.csv"))?;
        latency.publish(&self.out.join("neighbours-latency.csv"))?;
        let Self { limit, etcd_limit, memory_cap, .. } = self;
        println!(
            "\nLatencies are in ms from when a call was due, and include calls that failed. `own delay` is the longest \
             time by which the measuring thread woke late.\nLoading and the neighbour are each cut off after {limit} s, or {etcd_limit} \
             s for etcd, which shows as fewer keys or as unfinished calls.\nA member is killed above {memory_cap} MiB."
        );
        ensure!(failed_trials == 0, "{failed_trials} trials of epiraft gave no figures");
        Ok(())
    }

    async fn trial(&self, neighbour: Neighbour, system: &str) -> Result<([f64; IMPACT.len()], Vec<f64>)> {
        let limit = Duration::from_secs(if system == ETCD { self.etcd_limit } else { self.limit }.into());
        let mut setup = self.setup.clone();
        setup.tls = neighbour == Neighbour::Handshakes;
        setup.limits = vec![format!("quota_bytes = {QUOTA_BYTES}"), format!("max_txn_operations = {MAX_TXN_PUTS}")];
        setup.etcd_flags =
            vec![format!("--quota-backend-bytes={QUOTA_BYTES}"), format!("--max-txn-ops={MAX_TXN_PUTS}")];
        let mut cluster = Cluster::start(&setup, system).await?;
        let (leader, mut channels) = (cluster.wait_for_leader().await?, Vec::new());
        for address in cluster.client_addresses() {
            channels.push(client::connect(&address.to_string(), &cluster.tls).await?);
        }
        let cap = u64::from(self.memory_cap) << 20;
        let loading = load(&channels, leader, self.sizes.keys(neighbour), limit);
        let keys = Meter::start(&cluster, cap)?.during(loading).await??;

        let leader = cluster.wait_for_leader().await?;
        let target = Target { members: cluster.client_addresses(), leader, tls: cluster.tls.clone() };
        let first_term = term(&channels).await;
        let small = SmallCalls::start(&target, self.ttl).await?;
        let mut meter = Meter::start(&cluster, cap)?;
        let together = async {
            let outcome = neighbour.run(self.sizes, target, limit).await?;
            tokio::time::sleep(COOL_DOWN).await;
            anyhow::Ok((outcome, small.finish().await))
        };
        let (Outcome { elapsed, finished, failures }, mut small) = meter.during(together).await??;
        eprintln!("  the neighbour finished {finished} calls in {elapsed:.1?}; unfinished: {failures:?}");
        eprintln!("  failures of small calls: {:?}", small.failures);

        let impact = [
            keys.into(),
            elapsed.as_secs_f64(),
            failures.values().sum::<u64>() as f64,
            term(&channels).await - first_term,
            small.leases_lost as f64,
            small.failures.values().sum::<u64>() as f64,
            meter.members_lost() as f64,
            meter.most_growth_bytes() as f64 / MEBIBYTE,
        ];
        let mut latency = Vec::new();
        for call in Call::ALL {
            let times = small.latencies.entry(call).or_default();
            times.sort_unstable();
            latency.extend([99, 100].map(|percent| millis(percentile(times, percent))));
        }
        latency.push(millis(Some(small.own_delay)));
        Ok((impact, latency))
    }
}

/// Puts keys until all are stored or the time limit is reached, and waits until every member has them. Returns how many
/// keys were put.
async fn load(channels: &[Channel], leader: usize, (keys, value_bytes): (u32, usize), limit: Duration) -> Result<u32> {
    let (start, value) = (Instant::now(), Bytes::from(vec![b'v'; value_bytes]));
    let (mut client, mut loaded) = (client::kv(channels[leader].clone()), 0);
    while loaded < keys && start.elapsed() < limit {
        let end = keys.min(loaded + MAX_TXN_PUTS.min(MAX_TXN_BYTES / value_bytes) as u32);
        let txn = tokio::time::timeout(ANSWER_DEADLINE, client.txn(range::puts(loaded..end, &value)));
        match txn.await.context("the leader did not answer a txn that loads the keys")? {
            Ok(_) => loaded = end,
            // Retry, because loading is heavy enough to cause an election and is not part of the measurement.
            Err(status) if status.code() == Code::Unavailable => tokio::time::sleep(heavy::POLL_INTERVAL).await,
            Err(status) => return Err(status).context("cannot load the keys"),
        }
    }
    if keys > 0 {
        ensure!(loaded > 0, "no key was loaded in {limit:?}");
        eprintln!("  loaded {loaded} of {keys} keys in {:.1?}", start.elapsed());
        let spread = heavy::wait_for_key_on_all(channels, range::key(loaded - 1), true);
        tokio::time::timeout(limit, spread).await.context("a member did not receive the loaded keys in time")?;
    }
    Ok(loaded)
}

/// Returns the highest term among the members that answer. In both systems, each election raises the term.
async fn term(channels: &[Channel]) -> f64 {
    let mut highest = f64::NAN;
    for channel in channels {
        let mut client = MaintenanceClient::new(channel.clone());
        if let Ok(Ok(status)) = tokio::time::timeout(ANSWER_DEADLINE / 3, client.status(StatusRequest {})).await {
            highest = highest.max(status.into_inner().raft_term as f64);
        }
    }
    highest
}
