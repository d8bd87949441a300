//! The experiment that times how long a new member takes to get the state of a lone member across a long link, both
//! from the log and by snapshot. Afterwards, every value is checked in the new member's local store.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use api::client::{self, Tls};
use api::proto::{PutRequest, RangeRequest};
use clap::{ValueEnum, value_parser};
use tokio::task::JoinSet;

use crate::cluster::{self, Cluster, ETCD, Setup};
use crate::dataset::Dataset;
use crate::network::{Conditions, EmulatedNetwork};
use crate::sides::{Side, Sides};
use crate::statistics::median;
use crate::tcp_link::Link;

/// How many entries etcd must have before it drops the start of its log. It keeps 5,000 entries behind a snapshot, and
/// is told here to take one after every 100.
const ETCD_ENTRIES_FOR_A_SNAPSHOT: u64 = 5500;
/// How long the first member idles before the new one is added, so that it can finish a snapshot of the load.
const SETTLING_TIME: Duration = Duration::from_secs(1);
const SERVING_DEADLINE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Way {
    Log,
    Snapshot,
}

impl Way {
    fn figure(self) -> &'static str {
        match self {
            Self::Log => "median time by log (s)",
            Self::Snapshot => "median time by snapshot (s)",
        }
    }

    /// Returns epiraft's `snapshot_after_bytes` and etcd's `--snapshot-count` that make a new member go this way.
    fn snapshot_after(self) -> (&'static str, u32) {
        match self {
            Self::Log => ("1GiB", 100_000_000),
            Self::Snapshot => ("4MiB", 100),
        }
    }
}

#[derive(clap::Args)]
#[command(mut_arg("modes", |modes| modes.default_value("tree").help("The mode to compare")))]
#[command(mut_arg("members", |members| members.default_value("1").hide(true)))]
#[command(mut_arg("cap_mib", |cap| cap.default_value("8192")))]
pub struct Join {
    /// How many MiB of values the new member must take in
    #[arg(long, default_value_t = 60, value_parser = value_parser!(u32).range(1..))]
    data_mib: u32,
    /// The size of each value
    #[arg(long, default_value_t = 8192, value_parser = value_parser!(u32).range(1..=1 << 20))]
    value_bytes: u32,
    /// The round-trip time between the two members
    #[arg(long, default_value_t = 150)]
    round_trip_ms: u16,
    /// The most that one TCP connection of etcd has in flight. The default is Linux's default limit of a send buffer
    #[arg(long, default_value_t = 4096, value_parser = value_parser!(u32).range(1..=1 << 20))]
    tcp_window_kib: u32,
    /// The ways by which the state travels
    #[arg(long, value_delimiter = ',', default_value = "log,snapshot")]
    ways: Vec<Way>,
    /// How many fresh clusters of each system go each way
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    runs: u8,
    #[command(flatten)]
    sides: Sides,
    #[command(flatten)]
    setup: Setup,
}

impl Join {
    pub async fn run(self) -> Result<()> {
        ensure!(self.setup.members == 1, "this experiment starts with one member");
        let data = Dataset::of_size(self.data_mib, self.value_bytes)?;
        let members = cluster::peer_addresses(&self.setup.with_members(2));
        let mut conditions = Conditions::none_between(2);
        conditions.round_trip_ms = self.round_trip_ms;
        let network = EmulatedNetwork::start(members.clone(), conditions)?;
        let mut setup = self.setup.with_room_for(data.bytes());
        setup.proxies = vec![network.address(1, 0), network.address(0, 1)];
        let round_trip = Duration::from_millis(self.round_trip_ms.into());
        let (link, mut tcp) =
            (Link { round_trip, max_window_bytes: (self.tcp_window_kib as usize) << 10 }, JoinSet::new());
        for (&proxy, member) in setup.proxies.iter().zip(members) {
            tcp.spawn(link.listen(proxy, member).await?);
        }

        let sides = self.sides.list(&setup)?;
        let (mut names, mut figures) = (Vec::new(), vec![Vec::new(); sides.len()]);
        for &way in &self.ways {
            let mut times = vec![Vec::new(); sides.len()];
            for run in 0..usize::from(self.runs) {
                // Each run starts with another side, so that a drift in the machine's speed favours none.
                for index in (0..sides.len()).map(|turn| (turn + run) % sides.len()) {
                    let (side, time) = (&sides[index], trial(&sides[index], way, data).await);
                    let time = time.with_context(|| format!("the trial of {} failed", side.name))?.as_secs_f64();
                    // The proxy drops datagrams only if it cannot keep up, and that would slow the transfer.
                    let loss = network.take_zone_traffic().loss_percent().filter(|_| side.mode != ETCD);
                    let loss = loss.map(|percent| format!(", with {percent:.2}% of the datagrams lost"));
                    eprintln!("  {}: {time:.2} s{}", side.name, loss.unwrap_or_default());
                    times[index].push(time);
                }
            }
            names.push(way.figure());
            figures.iter_mut().zip(&mut times).for_each(|(column, times)| column.push(median(times)));
            self.sides.publish(&sides, &names, &figures, "join.csv")?;
        }
        Ok(())
    }
}

/// Returns the time from the start of the new member's process until it has applied all the data.
async fn trial(side: &Side, way: Way, data: Dataset) -> Result<Duration> {
    let ((bytes, entries), mut setup) = (way.snapshot_after(), side.setup.clone());
    setup.etcd_flags.push(format!("--snapshot-count={entries}"));
    let storage = |_, config| Ok(format!("{config}\n[storage]\nsnapshot_after_bytes = \"{bytes}\"\n"));
    let mut cluster = Cluster::start_with(&setup, &side.mode, "wan", storage).await?;
    let first = cluster.client_addresses()[0];
    cluster.while_alive(data.fill(first)).await?;
    if way == Way::Snapshot {
        // Both systems get the padding, so that they hold the same data.
        let mut client = client::kv(client::connect(&first.to_string(), &Tls::default()).await?);
        for _ in data.keys..ETCD_ENTRIES_FOR_A_SNAPSHOT {
            client.put(PutRequest { key: "padding".into(), ..PutRequest::default() }).await?;
        }
    }
    tokio::time::sleep(SETTLING_TIME).await;

    let learner = cluster.add_learner(&setup, &side.mode).await?;
    let began = Instant::now();
    let time = cluster.catch_up(learner).await?.taken - began;

    let new = cluster.client_addresses()[1];
    let read = async || -> Result<()> {
        let mut client = client::kv(client::connect(&new.to_string(), &Tls::default()).await?);
        client.range(RangeRequest { key: "-".into(), serializable: true, ..RangeRequest::default() }).await?;
        Ok(())
    };
    // A learner of etcd serves only serializable reads, and only some time after it has caught up.
    let serving = async {
        while read().await.is_err() {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    };
    tokio::time::timeout(SERVING_DEADLINE, serving).await.context("the new member does not serve reads")?;
    data.list_and_check(new, true).await?;
    let snapshots = cluster.scrape().await?[1].snapshots_received;
    match way {
        Way::Log => ensure!(snapshots == 0, "the new member was to catch up from the log, but fetched a snapshot"),
        Way::Snapshot => ensure!(snapshots > 0, "the new member fetched no snapshot; raise --data-mib"),
    }
    Ok(time)
}
