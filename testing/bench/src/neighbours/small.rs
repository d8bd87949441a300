//! The small clients, whose calls a neighbour should not slow down. Each client makes one call a second.
//!
//! A call is timed from when it was due. If the previous call is still unanswered, the call is sent late and its
//! latency includes that wait. A stall therefore shows in every call that it delays.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use api::client::{self, Channel, Status, Streaming};
use api::proto::{
    LeaseClient, LeaseGrantRequest, LeaseKeepAliveRequest, LeaseKeepAliveResponse, PutRequest, RangeRequest,
};
use bytes::Bytes;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::Instant;
use tonic::codegen::tokio_stream::wrappers::ReceiverStream;

use super::Failures;
use super::heavy::Target;
use crate::load::{ANSWER_DEADLINE, UNANSWERED, error_kind};

/// The number of clients for each kind of call. The clients of one kind share a connection, and their calls are spread
/// evenly over the period.
const CLIENTS: u32 = 100;
const PERIOD: Duration = Duration::from_secs(1);
const VALUE: Bytes = Bytes::from_static(&[b'v'; 256]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Call {
    Put,
    Read,
    KeepAlive,
}

impl Call {
    pub const ALL: [Self; 3] = [Self::Put, Self::Read, Self::KeepAlive];
}

#[derive(Default)]
pub struct Record {
    pub latencies: BTreeMap<Call, Vec<Duration>>,
    pub failures: Failures,
    /// How many leases the member reported as expired, or whose last keep-alive failed.
    pub leases_lost: usize,
    /// The longest time by which the measuring thread woke late for a call. Latencies of about this size are caused by
    /// the machine and not by the member.
    pub own_delay: Duration,
}

pub struct SmallCalls {
    clients: JoinSet<Client>,
    end: watch::Sender<Option<Instant>>,
}

impl SmallCalls {
    pub async fn start(target: &Target, ttl: u16) -> Result<Self> {
        let (mut clients, end) = (JoinSet::new(), watch::Sender::new(None));
        let start = Instant::now();
        for call in Call::ALL {
            let channel = client::connect(&target.address().to_string(), &target.tls).await?;
            for number in 0..CLIENTS {
                let mut client = Client::new(call, channel.clone(), number);
                if call == Call::KeepAlive {
                    let grant = LeaseGrantRequest { ttl: ttl.into(), id: 0 };
                    let mut leases = LeaseClient::new(channel.clone());
                    client.lease =
                        tokio::time::timeout(ANSWER_DEADLINE, leases.lease_grant(grant)).await??.get_ref().id;
                }
                let mut first = start + PERIOD * number / CLIENTS;
                while first < Instant::now() {
                    first += PERIOD;
                }
                clients.spawn(client.run(first, end.subscribe()));
            }
        }
        // Wait one period, so that every client is running before the neighbour starts.
        tokio::time::sleep(PERIOD).await;
        Ok(Self { clients, end })
    }

    /// Stops the clients once they have made the calls that are already due, and returns their combined results.
    pub async fn finish(self) -> Record {
        self.end.send_replace(Some(Instant::now()));
        let mut record = Record::default();
        for client in self.clients.join_all().await {
            record.latencies.entry(client.call).or_default().extend(client.latencies);
            for kind in client.failures {
                *record.failures.entry(format!("{:?}: {kind}", client.call)).or_default() += 1;
            }
            record.leases_lost +=
                usize::from(client.call == Call::KeepAlive && (client.lease_lost || client.stream.is_none()));
            record.own_delay = record.own_delay.max(client.own_delay);
        }
        record
    }
}

struct Client {
    call: Call,
    channel: Channel,
    key: Bytes,
    lease: i64,
    stream: Option<(mpsc::Sender<LeaseKeepAliveRequest>, Streaming<LeaseKeepAliveResponse>)>,
    lease_lost: bool,
    latencies: Vec<Duration>,
    failures: Vec<String>,
    own_delay: Duration,
}

impl Client {
    fn new(call: Call, channel: Channel, number: u32) -> Self {
        Self {
            call,
            channel,
            key: format!("small/{number}").into(),
            lease: 0,
            stream: None,
            lease_lost: false,
            latencies: Vec::new(),
            failures: Vec::new(),
            own_delay: Duration::ZERO,
        }
    }

    async fn run(mut self, mut due: Instant, end: watch::Receiver<Option<Instant>>) -> Self {
        while end.borrow().is_none_or(|end| due <= end) {
            if Instant::now() < due {
                tokio::time::sleep_until(due).await;
                self.own_delay = self.own_delay.max(due.elapsed());
            }
            match tokio::time::timeout_at(due + ANSWER_DEADLINE, self.call()).await {
                Ok(Ok(())) => {}
                Ok(Err(status)) => self.failures.push(error_kind(&status)),
                Err(_) => self.failures.push(UNANSWERED.to_owned()),
            }
            self.latencies.push(due.elapsed());
            due += PERIOD;
        }
        self
    }

    async fn call(&mut self) -> Result<(), Status> {
        let (mut kv, key) = (client::kv(self.channel.clone()), self.key.clone());
        match self.call {
            Call::Put => kv.put(PutRequest { key, value: VALUE, ..Default::default() }).await.map(drop),
            Call::Read => kv.range(RangeRequest { key, serializable: true, ..Default::default() }).await.map(drop),
            Call::KeepAlive => self.keep_alive().await,
        }
    }

    /// Renews the lease. The stream is kept for reuse only after a response has arrived, so a late response is never
    /// mistaken for the response to the next keep-alive.
    async fn keep_alive(&mut self) -> Result<(), Status> {
        let (request, ended) = (LeaseKeepAliveRequest { id: self.lease }, || Status::unavailable("the stream ended"));
        let (requests, mut answers) = match self.stream.take() {
            Some((requests, answers)) => {
                requests.send(request).await.map_err(|_| ended())?;
                (requests, answers)
            }
            None => {
                // Queue the request before opening the stream, because etcd sends the response headers only with its
                // first response.
                let (requests, queue) = mpsc::channel(1);
                requests.send(request).await.map_err(|_| ended())?;
                let mut leases = LeaseClient::new(self.channel.clone());
                (requests, leases.lease_keep_alive(ReceiverStream::new(queue)).await?.into_inner())
            }
        };
        self.lease_lost |= answers.message().await?.ok_or_else(ended)?.ttl <= 0;
        self.stream = Some((requests, answers));
        Ok(())
    }
}
