//! The load generator. It sends puts or reads over gRPC, at a fixed rate or from a fixed number of clients, and records
//! their latencies and errors.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use api::proto::{PutRequest, RangeRequest};
use bytes::Bytes;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tonic::Status;

use crate::grpc::GrpcClient;
use crate::{dataset, statistics};

/// The most requests that the generator keeps in flight. A member admits fewer, so in an overload the member sheds load
/// before the generator does.
const MAX_OUTSTANDING: usize = 32_768;
/// How long to wait for a response. It is longer than a member's own request timeout, so reaching it means that the
/// member hung.
pub const ANSWER_DEADLINE: Duration = Duration::from_secs(15);

pub const UNANSWERED: &str = "no answer";
const NOT_SENT: &str = "not sent";

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Load")]
pub struct Workload {
    /// The size of each value
    #[arg(long, default_value_t = 256, value_parser = clap::value_parser!(u32).range(..=api::MAX_REQUEST_BYTES as i64))]
    pub value_bytes: u32,
    /// How many distinct keys the puts cycle through
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(1..))]
    pub keys: u64,
    /// How many connections share the puts. Each member that receives puts gets at least one
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..))]
    connections: u16,
    /// Spread the puts over all members, not only the leader
    #[arg(long)]
    pub all_members: bool,
    /// Whether each put has fresh random bytes and goes to a random key of a dataset.
    #[arg(skip)]
    random: bool,
}

impl Workload {
    /// Returns this workload with random keys and bytes, in place of keys in rotation and one repeated byte.
    pub fn randomized(&self) -> Self {
        Self { random: true, ..self.clone() }
    }
}

/// Decides when the generator sends each request.
#[derive(Clone, Copy)]
pub enum Pace {
    /// Open loop: sends this many puts per second, however slow the responses are.
    Rate(u32),
    /// Closed loop: each of this many clients sends its next put when its previous put is answered.
    Clients(u32),
    /// Closed loop with a cap: the clients together send at most `rate` puts per second.
    Limited { clients: u32, rate: u32 },
}

impl fmt::Display for Pace {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rate(rate) => write!(formatter, "{rate} puts/s"),
            Self::Clients(clients) => write!(formatter, "{clients} clients"),
            Self::Limited { clients, rate } => write!(formatter, "{clients} clients at up to {rate} puts/s"),
        }
    }
}

/// The results of one run of the generator.
#[derive(Default)]
pub struct Tally {
    /// The latencies of the successful requests, shortest first.
    latencies: Vec<Duration>,
    /// The times at which the successful requests were answered, earliest first. The last item is the end of the run.
    answers: Vec<Instant>,
    /// When each successful request was due and when it was answered, in no particular order.
    pub spans: Vec<Range<std::time::Instant>>,
    /// When the generator stopped sending.
    last_request: Option<Instant>,
    /// How many requests failed with each kind of error.
    pub errors: BTreeMap<String, u64>,
    /// The time from the first request to the last response. It is at least the requested duration.
    pub elapsed: Duration,
}

impl Tally {
    pub fn successes(&self) -> usize {
        self.latencies.len()
    }

    pub fn rate(&self) -> f64 {
        self.successes() as f64 / self.elapsed.as_secs_f64()
    }

    pub fn percentile(&self, percent: usize) -> Option<Duration> {
        statistics::percentile(&self.latencies, percent)
    }

    /// Returns the longest time without a successful response, counted from the first success. A pause that lasts until
    /// the end of the run counts too.
    pub fn longest_pause(&self) -> Option<Duration> {
        self.answers.windows(2).map(|pair| pair[1] - pair[0]).max()
    }

    /// Moves the end of the run back to when sending stopped, so that the final wait for unanswered requests does not
    /// count as a pause.
    pub fn end_with_last_request(&mut self) {
        if let (Some(end), Some(last_request)) = (self.answers.last_mut(), self.last_request) {
            *end = last_request;
        }
    }

    fn record(&mut self, result: Result<Range<Instant>, String>) {
        match result {
            Ok(Range { start, end }) => {
                self.latencies.push(end - start);
                self.answers.push(end);
                self.spans.push(start.into_std()..end.into_std());
            }
            Err(kind) => *self.errors.entry(kind).or_default() += 1,
        }
    }
}

/// Returns a name under which failures of the same kind are counted together.
pub fn error_kind(status: &Status) -> String {
    status.message().strip_prefix("etcdserver: ").map_or_else(|| format!("{:?}", status.code()), str::to_owned)
}

pub fn key(number: u64) -> String {
    format!("bench/{number:08}")
}

/// Sends puts and linearizable reads to all `members` at the same time. Returns a tally of puts and a tally of reads
/// for each member, in no particular order.
pub async fn at_each(
    members: &[SocketAddr],
    workload: &Workload,
    pace: Pace,
    span: Duration,
) -> Result<Vec<[Tally; 2]>> {
    let (workload, mut runs) = (Workload { connections: 1, ..workload.clone() }, JoinSet::new());
    for &member in members {
        let mut writer = Generator::connect(&workload, &[member]).await?;
        let mut reader = Generator { reads: true, ..Generator::connect(&workload, &[member]).await? };
        runs.spawn(async move {
            // Start at a random offset. If all members received requests at the same instants, those requests would
            // share replication rounds.
            tokio::time::sleep(Duration::from_millis(rand::random_range(0..50))).await;
            tokio::try_join!(writer.run(pace, span), reader.run(pace, span)).map(<[Tally; 2]>::from)
        });
    }
    runs.join_all().await.into_iter().collect()
}

/// Sends requests round-robin over a set of connections.
pub struct Generator {
    channels: Vec<GrpcClient>,
    pub value: Bytes,
    pub keys: u64,
    /// Whether to send linearizable reads of the keys instead of puts.
    pub reads: bool,
    /// How long to wait for each response.
    pub deadline: Duration,
    random: bool,
    sent: u64,
}

impl Generator {
    pub async fn connect(workload: &Workload, members: &[SocketAddr]) -> Result<Self> {
        let mut channels = Vec::new();
        for member in members.iter().cycle().take(members.len().max(workload.connections.into())) {
            channels.push(GrpcClient::connect(*member).await?);
        }
        Ok(Self {
            channels,
            value: vec![b'v'; workload.value_bytes as usize].into(),
            keys: workload.keys,
            reads: false,
            deadline: ANSWER_DEADLINE,
            random: workload.random,
            sent: 0,
        })
    }

    pub fn set_token(&mut self, token: &str) -> Result<()> {
        let token: http::HeaderValue = token.parse()?;
        self.channels.iter_mut().for_each(|channel| channel.token = Some(token.clone()));
        Ok(())
    }

    /// Sends requests for `duration`, and then waits for the outstanding responses.
    pub async fn run(&mut self, pace: Pace, duration: Duration) -> Result<Tally> {
        let mut tally = self.run_until(pace, |offset| offset >= duration).await?;
        tally.elapsed = tally.elapsed.max(duration);
        Ok(tally)
    }

    /// Sends requests until `is_done`, and then waits for the outstanding responses. `is_done` receives the time from
    /// the start to the next request.
    pub async fn run_until(&mut self, pace: Pace, is_done: impl Fn(Duration) -> bool) -> Result<Tally> {
        let mut tally = Tally::default();
        let mut outstanding = JoinSet::new();
        let start = Instant::now();
        match pace {
            Pace::Rate(rate) => {
                let offsets = (0..).map(|number| Duration::from_secs(number) / rate);
                for due in offsets.take_while(|&offset| !is_done(offset)).map(|offset| start + offset) {
                    tokio::time::sleep_until(due).await;
                    while let Some(result) = outstanding.try_join_next() {
                        tally.record(result?);
                    }
                    if outstanding.len() < MAX_OUTSTANDING {
                        // Time the request from when it was due, so that a stall of the generator cannot hide a stall
                        // of the cluster.
                        outstanding.spawn(self.put(due));
                    } else {
                        tally.record(Err(NOT_SENT.to_owned()));
                    }
                }
            }
            Pace::Clients(clients) | Pace::Limited { clients, .. } => {
                let mut due = start;
                while !is_done(start.elapsed()) {
                    if outstanding.len() < clients as usize {
                        if let Pace::Limited { rate, .. } = pace {
                            tokio::time::sleep_until(due).await;
                            due += Duration::from_secs(1) / rate;
                        }
                        outstanding.spawn(self.put(Instant::now()));
                    } else if let Some(result) = outstanding.join_next().await {
                        tally.record(result?);
                    }
                }
            }
        }
        tally.last_request = Some(Instant::now());
        while let Some(result) = outstanding.join_next().await {
            tally.record(result?);
        }
        tally.elapsed = start.elapsed();
        tally.latencies.sort_unstable();
        tally.answers.sort_unstable();
        tally.answers.push(Instant::now());
        Ok(tally)
    }

    /// Prepares the next put or read. The future yields the span from `due` to the response, or the kind of error.
    fn put(&mut self, due: Instant) -> impl Future<Output = Result<Range<Instant>, String>> + use<> {
        self.sent += 1;
        let client = self.channels[self.sent as usize % self.channels.len()].clone();
        let key = if self.random {
            dataset::key(rand::random_range(0..self.keys))
        } else {
            key(self.sent % self.keys).into()
        };
        let value = || match self.random {
            true => dataset::random_bytes(rand::random(), self.value.len()).into(),
            false => self.value.clone(),
        };
        let (value, deadline) = ((!self.reads).then(value), self.deadline);
        let call = async move {
            match value {
                Some(value) => client.put(PutRequest { key, value, ..PutRequest::default() }).await,
                None => client.range(RangeRequest { key, ..RangeRequest::default() }).await,
            }
        };
        async move {
            match tokio::time::timeout(deadline, call).await {
                Ok(Ok(())) => Ok(due..Instant::now()),
                Ok(Err(status)) => Err(error_kind(&status)),
                Err(_) => Err(UNANSWERED.to_owned()),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_pause_is_between_answers_and_not_a_latency() {
        let (mut tally, start) = (Tally::default(), Instant::now());
        assert_eq!(tally.longest_pause(), None);
        [100, 110, 150, 155].into_iter().for_each(|end| tally.record(Ok(start..start + Duration::from_millis(end))));
        assert_eq!(tally.longest_pause(), Some(Duration::from_millis(40)));
    }

    #[test]
    fn percentiles_go_by_nearest_rank() {
        let tally = Tally { latencies: (1..=150).map(Duration::from_millis).collect(), ..Tally::default() };
        assert_eq!(tally.percentile(50), Some(Duration::from_millis(75)));
        assert_eq!(tally.percentile(99), Some(Duration::from_millis(149)));
        assert_eq!(Tally::default().percentile(50), None);
    }
}
