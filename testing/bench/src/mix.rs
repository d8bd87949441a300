//! The experiment that puts a load like that of Kubernetes on epiraft, and on etcd or another epiraft binary. The load
//! consists of guarded txns of large random values on random keys, many watchers, and paged lists.

use std::convert::Infallible;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use api::client::{self, Tls};
use api::proto::compare::{CompareTarget, TargetUnion};
use api::proto::request_op::Request;
use api::proto::watch_request::RequestUnion;
use api::proto::{Compare, PutRequest, RangeRequest, RequestOp, TxnRequest, WatchCreateRequest, WatchRequest};
use bytes::{Buf, Bytes};
use clap::value_parser;
use rustix::process::Signal;
use tokio::task::JoinSet;
use tonic::transport::Channel;

use crate::cluster::{Cluster, ETCD, Setup};
use crate::dataset::random_bytes;
use crate::measure::Turns;
use crate::range::{KEYS_END, key};
use crate::results::{Results, create_output_folder};
use crate::serving::time_until_serving;
use crate::statistics::{compare_pairs, median, millis, percentile};

/// The numbers of keys, watchers and writers are each multiplied by `--scale`.
const KEYS: u32 = 10_000;
const WATCHERS: u32 = 1000;
const WRITERS: u32 = 100;

const VALUE_BYTES: usize = 8 << 10;
const CONNECTIONS: u32 = 8;
const PAGE_KEYS: i64 = 500;
/// The time between two pages of a list. It is fixed so that lists give both systems the same work, however fast they
/// answer.
const PAGE_INTERVAL: Duration = Duration::from_millis(200);
const EVENT_DEADLINE: Duration = Duration::from_secs(120);
const FIGURES: [&str; 5] =
    ["txns/s", "p99 from put to event (ms)", "median page (ms)", "CPU a txn (µs)", "restart of a follower (ms)"];

#[derive(clap::Args)]
#[command(mut_arg("modes", |modes| modes.default_value("tree").help("The mode to compare")))]
pub struct Mix {
    /// The factor by which to multiply the 10,000 keys, 1,000 watchers and 100 writers
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=100))]
    scale: u32,
    /// Compare with this epiraft binary in place of etcd, and report the median ratio of a pair of runs
    #[arg(long, value_name = "PATH")]
    other: Option<PathBuf>,
    /// The folder for the CSV file
    #[arg(long, default_value = "bench-results")]
    out: PathBuf,
    #[command(flatten)]
    turns: Turns,
    #[command(flatten)]
    setup: Setup,
}

impl Mix {
    pub async fn run(self) -> Result<()> {
        create_output_folder(&self.out)?;
        let mode = self.setup.modes.first().context("--modes must name a mode")?.as_str();
        let (theirs, columns) = match &self.other {
            None => ((self.setup.clone(), ETCD), ["etcd", "epiraft", "ratio"]),
            Some(other) => {
                ensure!(other.is_file(), "--other names {}, which is not a file", other.display());
                // Make the path absolute, because a bare file name would be looked up in PATH.
                let setup = self.setup.with_binary(&std::path::absolute(other)?);
                ((setup, mode), ["other", "this", "median ratio of a pair"])
            }
        };
        let systems = [theirs, (self.setup.clone(), mode)];
        let mut runs = [Vec::new(), Vec::new()];
        for side in self.turns.sides() {
            let figures = self.trial(&systems[side].0, systems[side].1).await?;
            eprintln!("  {}: {figures:.0?}", columns[side]);
            runs[side].push(figures);
        }
        let mut results = Results::new(&columns);
        for (index, name) in FIGURES.into_iter().enumerate() {
            let [theirs, ours, of_pairs] =
                compare_pairs(runs.each_ref().map(|runs| runs.iter().map(|run| run[index]).collect()));
            results.add(name, [theirs, ours, if self.other.is_some() { of_pairs } else { ours / theirs }]);
        }
        results.publish(&self.out.join(if self.other.is_some() { "mix-baseline.csv" } else { "mix.csv" }))
    }

    async fn trial(&self, setup: &Setup, system: &str) -> Result<[f64; FIGURES.len()]> {
        let mut cluster = Cluster::start(setup, system).await?;
        let (leader, addresses) = (cluster.wait_for_leader().await?, cluster.client_addresses());
        let mut channels = Vec::new();
        for _ in 0..CONNECTIONS {
            channels.push(client::connect(&addresses[leader].to_string(), &Tls::default()).await?);
        }
        let epoch = Instant::now();
        let mut writers = JoinSet::new();
        for (number, channel) in (0..WRITERS * self.scale).zip(channels.iter().cycle()) {
            let keys = (number..KEYS * self.scale).step_by((WRITERS * self.scale) as usize);
            let mut writer = Writer { channel: channel.clone(), keys: keys.map(|it| (key(it), 0)).collect(), epoch };
            writers.spawn(async move {
                for index in 0..writer.keys.len() {
                    writer.update(index).await?;
                }
                anyhow::Ok(writer)
            });
        }
        let writers = writers.join_all().await.into_iter().collect::<Result<Vec<_>>>()?;
        let (delays, mut delayed) = tokio::sync::mpsc::channel(1 << 20);
        let mut watchers = JoinSet::new();
        for (number, channel) in (0..).zip(&channels) {
            let watches = (number..WATCHERS * self.scale).step_by(channels.len());
            watchers.spawn(watch(channel.clone(), watches.collect(), epoch, delays.clone()).await?);
        }

        let (cpu_before, began, mut pages) = (cluster.resource_usage()?.cpu_seconds, Instant::now(), Vec::new());
        let until = began + self.turns.duration();
        let writing: JoinSet<_> = writers.into_iter().map(|writer| writer.run(until)).collect();
        let txns = tokio::select! {
            counts = writing.join_all() => counts.into_iter().sum::<Result<usize>>()?,
            failed = list(channels[0].clone(), &mut pages) => return failed.map(|never| match never {}),
        };
        let (rate, mut events) = (txns as f64 / began.elapsed().as_secs_f64(), Vec::new());
        while events.len() < txns {
            tokio::select! {
                _ = delayed.recv_many(&mut events, txns) => {}
                Some(failed) = watchers.join_next() => return failed?.map(|never| match never {}),
                () = tokio::time::sleep(EVENT_DEADLINE) => anyhow::bail!("{txns} txns gave {} events", events.len()),
            }
        }
        events.sort_unstable();
        let cost = (cluster.resource_usage()?.cpu_seconds - cpu_before) * 1e6 / txns as f64;
        let follower = (leader + 1) % addresses.len();
        cluster.signal(follower, Signal::KILL)?;
        cluster.restart(follower).await?;
        let restart = cluster.while_alive(time_until_serving(addresses[follower])).await?;
        Ok([rate, millis(percentile(&events, 99)), median(&mut pages), cost, millis(Some(restart))])
    }
}

/// A client that is the only writer of its keys, and so knows the current revision of each.
struct Writer {
    channel: Channel,
    keys: Vec<(Bytes, i64)>,
    epoch: Instant,
}

impl Writer {
    /// Updates one key with the compare-and-swap txn that Kubernetes uses. The value starts with the current time, from
    /// which a watcher computes the delay of the event.
    async fn update(&mut self, index: usize) -> Result<()> {
        let (key, revision) = self.keys[index].clone();
        let mut value = random_bytes(rand::random(), VALUE_BYTES);
        value[..8].copy_from_slice(&(self.epoch.elapsed().as_micros() as u64).to_be_bytes());
        let unchanged = Compare {
            key: key.clone(),
            target: CompareTarget::Mod.into(),
            target_union: Some(TargetUnion::ModRevision(revision)),
            ..Compare::default()
        };
        let put = Request::RequestPut(PutRequest { key: key.clone(), value: value.into(), ..PutRequest::default() });
        let get = Request::RequestRange(RangeRequest { key, ..RangeRequest::default() });
        let [success, failure] = [put, get].map(|request| vec![RequestOp { request: Some(request) }]);
        let txn = TxnRequest { compare: vec![unchanged], success, failure };
        let answer = client::kv(self.channel.clone()).txn(txn).await?.into_inner();
        ensure!(answer.succeeded, "a key was changed by someone else");
        self.keys[index].1 = answer.header.context("an answer has no header")?.revision;
        Ok(())
    }

    /// Updates random keys until `until`, and returns how many txns were made.
    async fn run(mut self, until: Instant) -> Result<usize> {
        let mut count = 0;
        while Instant::now() < until {
            self.update(rand::random_range(0..self.keys.len())).await?;
            count += 1;
        }
        Ok(count)
    }
}

/// Opens the watches with the given numbers on one stream. Each watch covers a different range of keys. The returned
/// future sends the delay of every event to `delays`.
async fn watch(
    channel: Channel,
    numbers: Vec<u32>,
    epoch: Instant,
    delays: tokio::sync::mpsc::Sender<Duration>,
) -> Result<impl Future<Output = Result<Infallible>>> {
    let mut creations = numbers.into_iter().map(|number| {
        let [key, range_end] = [number, number + 1].map(|number| key(number * (KEYS / WATCHERS)));
        let create = WatchCreateRequest { key, range_end, ..WatchCreateRequest::default() };
        WatchRequest { request_union: Some(RequestUnion::CreateRequest(create)) }
    });
    let (requests, mut answers) = client::watch(channel, creations.next().context("no watches")?).await?;
    loop {
        ensure!(answers.message().await?.is_some_and(|answer| answer.created), "a watch was refused");
        let Some(creation) = creations.next() else { break };
        requests.send(creation).await?;
    }
    Ok(async move {
        let _open = requests;
        loop {
            for event in answers.message().await?.context("a watch ended")?.events {
                let written = event.kv.context("an event has no key")?.value.try_get_u64()?;
                delays.send(epoch.elapsed() - Duration::from_micros(written)).await?;
            }
        }
    })
}

/// Lists all keys over and over, and records the milliseconds that each page takes. The pages of one list are all read
/// at the same revision.
async fn list(channel: Channel, pages: &mut Vec<f64>) -> Result<Infallible> {
    let first = RangeRequest { key: key(0), range_end: KEYS_END.into(), limit: PAGE_KEYS, ..RangeRequest::default() };
    let (mut client, mut request, mut interval) =
        (client::kv(channel), first.clone(), tokio::time::interval(PAGE_INTERVAL));
    loop {
        interval.tick().await;
        let began = Instant::now();
        let page = client.range(request.clone()).await?.into_inner();
        pages.push(millis(Some(began.elapsed())));
        let Some(last) = page.kvs.last().filter(|_| page.more) else {
            request = first.clone();
            continue;
        };
        request.key = [&last.key[..], &[0]].concat().into();
        if request.revision == 0 {
            request.revision = page.header.context("an answer has no header")?.revision;
        }
    }
}
