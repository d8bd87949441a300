//! The experiment in which a member misses many writes and then catches up under load. Every put has a unique key and
//! value. At the end, each acknowledged put is looked up in that member's local store.

use std::cell::Cell;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use api::client::{self, Channel, Tls};
use api::proto::{KvClient, PutRequest, RangeRequest};
use bytes::Bytes;
use clap::value_parser;
use comfy_table::{Table, presets};
use rustix::process::Signal;
use tokio::task::JoinSet;

use crate::cluster::{Cluster, Setup};
use crate::scrape::Sample;
use crate::statistics::MEBIBYTE;

const MISSED_VALUE_BYTES: usize = 50_000;
const LOAD_VALUE_BYTES: usize = 256;
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const DEADLINE: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
#[command(mut_arg("modes", |modes| modes.default_value("tree")))]
pub struct CatchUp {
    /// How many megabytes the member misses; every member holds them all in memory
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    megabytes: u32,
    /// How many clients write. Each sends its next put as soon as the previous one is answered
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u16).range(1..))]
    clients: u16,
    #[command(flatten)]
    setup: Setup,
}

#[derive(Clone, Copy)]
struct Put {
    number: u64,
    bytes: usize,
}

impl Put {
    fn key(self) -> Bytes {
        format!("{}/{:010}", self.bytes, self.number).into()
    }

    fn value(self) -> Bytes {
        self.number.to_le_bytes().repeat(self.bytes / 8).into()
    }
}

/// The results of one phase of writing.
#[derive(Default)]
struct WriteResults {
    acknowledged: Vec<Put>,
    errors: u64,
    slowest: Duration,
}

impl CatchUp {
    pub async fn run(self) -> Result<()> {
        ensure!(self.setup.members >= 3, "--members must be at least 3, so that the cluster survives the loss of one");
        for mode in &self.setup.modes {
            let mut table = Table::new();
            table.load_preset(presets::ASCII_MARKDOWN).set_header(["", mode]);
            table.add_rows(self.trial(mode).await?.into_iter().map(|(name, value)| [name.to_owned(), value]));
            println!(
                "\n{} members, {} MB missed, {} clients\n\n{table}",
                self.setup.members, self.megabytes, self.clients
            );
        }
        Ok(())
    }

    async fn trial(&self, mode: &str) -> Result<Vec<(&'static str, String)>> {
        let mut cluster = Cluster::start(&self.setup, mode).await?;
        let (leader, addresses) = (cluster.wait_for_leader().await?, cluster.client_addresses());
        let (late, writer) = ((leader + 1) % addresses.len(), connect(addresses[leader]).await?);
        let at_first = cluster.scrape().await?;
        cluster.signal(late, Signal::KILL)?;
        eprintln!("{mode}: writing {} MB without n{}", self.megabytes, late + 1);
        let count = self.megabytes as usize * 1_000_000 / MISSED_VALUE_BYTES;
        let enough = |results: &WriteResults| results.acknowledged.len() >= count;
        let missed = self.write(&writer, MISSED_VALUE_BYTES, enough).await?;

        eprintln!("{mode}: catching up");
        cluster.restart(late).await?;
        let (start, done) = (Instant::now(), Cell::new(false));
        let watch = async {
            let samples = until_caught_up(&mut cluster, late).await?;
            done.set(true);
            Ok((samples, start.elapsed()))
        };
        let (load, (samples, time)) = tokio::try_join!(self.write(&writer, LOAD_VALUE_BYTES, |_| done.get()), watch)?;
        let checked = check(connect(addresses[late]).await?, [missed.acknowledged, load.acknowledged.clone()].concat());
        let checked = checked.await?;

        let last = cluster.scrape().await?;
        // The late member's counters were reset to zero when it restarted.
        let earlier = |index: usize| if index == late { 0 } else { at_first[index].elections };
        let elections: u64 = last.iter().enumerate().map(|(index, sample)| sample.elections - earlier(index)).sum();
        let source = (0..last.len()).max_by_key(|&index| last[index].snapshot_bytes_sent).context("no members")?;
        let memory = |index: usize| {
            let most = samples.iter().map(|all| all[index].resident_bytes).max().unwrap_or_default();
            format!("{:.0}, {:.0}", samples[0][index].resident_bytes as f64 / MEBIBYTE, most as f64 / MEBIBYTE)
        };
        let sent: u64 = last.iter().map(|sample| sample.snapshot_bytes_sent).sum();
        let role = if source == leader { "the leader" } else { "a follower" };
        Ok(vec![
            ("time to catch up, s", format!("{:.1}", time.as_secs_f64())),
            ("elections, whole run", elections.to_string()),
            ("snapshots received", last[late].snapshots_received.to_string()),
            ("snapshot bytes sent, MiB", format!("{:.0}", sent as f64 / MEBIBYTE)),
            ("source", if sent > 0 { role } else { "none" }.to_owned()),
            ("source's memory at first and at most, MiB", memory(source)),
            ("receiver's memory at first and at most, MiB", memory(late)),
            ("puts/s meanwhile", format!("{:.0}", load.acknowledged.len() as f64 / time.as_secs_f64())),
            ("slowest put meanwhile, ms", load.slowest.as_millis().to_string()),
            ("errors before, and meanwhile", format!("{}, {}", missed.errors, load.errors)),
            ("acknowledged keys, all found at the receiver", checked.to_string()),
        ])
    }

    /// Puts values of `bytes` bytes from all clients until `done` returns true.
    async fn write(
        &self,
        client: &KvClient<Channel>,
        bytes: usize,
        done: impl Fn(&WriteResults) -> bool,
    ) -> Result<WriteResults> {
        let (mut results, mut outstanding, mut number) = (WriteResults::default(), JoinSet::new(), 0);
        let start = Instant::now();
        loop {
            ensure!(
                start.elapsed() < DEADLINE,
                "the writes did not finish within {DEADLINE:?}, and {} of them failed",
                results.errors
            );
            while outstanding.len() < self.clients.into() && !done(&results) {
                number += 1;
                let (put, mut client, sent) = (Put { number, bytes }, client.clone(), Instant::now());
                let request = PutRequest { key: put.key(), value: put.value(), ..PutRequest::default() };
                outstanding.spawn(async move { (client.put(request).await.map(|_| put), sent.elapsed()) });
            }
            let Some(answer) = outstanding.join_next().await else { return Ok(results) };
            let (result, latency) = answer?;
            results.slowest = results.slowest.max(latency);
            match result {
                Ok(put) => results.acknowledged.push(put),
                Err(_) => results.errors += 1,
            }
        }
    }
}

async fn connect(address: SocketAddr) -> Result<KvClient<Channel>> {
    Ok(client::kv(client::connect(&address.to_string(), &Tls::default()).await?))
}

/// Scrapes all members repeatedly, until member `late` has applied everything that any member had applied at the
/// previous scrape. Returns all the samples.
async fn until_caught_up(cluster: &mut Cluster, late: usize) -> Result<Vec<Vec<Sample>>> {
    let mut samples = Vec::new();
    loop {
        cluster.check_alive()?;
        // A scrape fails until the late member has opened its port, and a failed scrape is skipped.
        samples.extend(cluster.scrape().await);
        if let [.., before, now] = &samples[..]
            && before.iter().all(|sample| sample.applied <= now[late].applied)
        {
            return Ok(samples);
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// Checks that the member holds each put exactly once and unchanged. Returns how many puts were checked.
async fn check(mut client: KvClient<Channel>, puts: Vec<Put>) -> Result<usize> {
    for (index, put) in puts.iter().enumerate() {
        // Only the first read is linearizable. Once it has returned, the member's local store must hold every put.
        let request = RangeRequest { key: put.key(), serializable: index > 0, ..RangeRequest::default() };
        let found = client.range(request).await?.into_inner().kvs;
        let intact = found.first().is_some_and(|held| held.value == put.value() && held.version == 1);
        ensure!(intact, "the acknowledged put of {:?} is lost, changed or repeated", put.key());
    }
    Ok(puts.len())
}
