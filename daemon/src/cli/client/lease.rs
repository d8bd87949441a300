//! `epiraft lease`, and the lease calls that `put` and `lock` also use.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Result, ensure};
use api::client::{Status, TokenChannel};
use api::proto::{self, LeaseClient};
use futures_util::stream;

use super::endpoints::{Access, Endpoints, RETRY_DEADLINE};
use super::output::Query;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Make a lease, and print its id
    Grant {
        /// How long the lease lasts unless it is renewed, in seconds or as in 5m
        #[arg(value_parser = seconds)]
        ttl: i64,
        #[command(flatten)]
        query: Query,
    },
    /// End a lease, and delete its keys
    Revoke(Named),
    /// Show how long a lease has left
    Timetolive {
        /// Also print its keys
        #[arg(long)]
        keys: bool,
        #[command(flatten)]
        lease: Named,
    },
    /// Print the ids of the leases
    List(Query),
    /// Renew a lease until interrupted
    KeepAlive {
        /// Renew it once, and exit
        #[arg(long)]
        once: bool,
        #[command(flatten)]
        lease: Named,
    },
}

#[derive(Debug, clap::Args)]
pub struct Named {
    /// The lease's id, in hexadecimal
    id: LeaseId,
    #[command(flatten)]
    query: Query,
}

/// A lease's id. It is parsed and printed in hexadecimal, as etcdctl does.
#[derive(Clone, Copy, Debug)]
pub struct LeaseId(pub i64);

impl FromStr for LeaseId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        i64::from_str_radix(text, 16).map(Self).map_err(|_| "a lease's id is a hexadecimal number of up to 16 digits")
    }
}

impl fmt::Display for LeaseId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}{:x}", if self.0 < 0 { "-" } else { "" }, self.0.unsigned_abs())
    }
}

/// Parses a TTL such as `90` or `5m` into whole seconds.
pub fn seconds(text: &str) -> Result<i64, &'static str> {
    let span = || humantime::parse_duration(text).ok().filter(|span| span.subsec_nanos() == 0);
    let seconds = text.parse().ok().or_else(|| span()?.as_secs().try_into().ok());
    seconds.filter(|seconds| *seconds > 0).ok_or("a TTL is a whole number of seconds above 0, as in 90 or 5m")
}

/// Converts a TTL from a member's response to a duration. The value is capped, so that adding it to an `Instant` cannot
/// overflow.
pub fn lifetime(seconds: i64) -> Duration {
    Duration::from_secs(seconds.clamp(0, u32::MAX.into()).unsigned_abs())
}

pub async fn run(command: Command) -> Result<()> {
    match command {
        Command::Grant { ttl, query } => {
            let granted = grant(&query.endpoints, ttl).await?;
            query.format.print(&granted, [LeaseId(granted.id)])
        }
        Command::Revoke(Named { id, query }) => {
            let request = proto::LeaseRevokeRequest { id: id.0 };
            let call = async |channel| LeaseClient::new(channel).lease_revoke(request).await;
            let response = query.endpoints.send(Access::Write, call).await?;
            query.format.print(response.get_ref(), [format!("Revoked the lease {id}.")])
        }
        Command::Timetolive { keys, lease: Named { id, query } } => {
            let request = proto::LeaseTimeToLiveRequest { id: id.0, keys };
            let call = async |channel| for_long_lists(channel).lease_time_to_live(request).await;
            let left = query.endpoints.send(Access::Read, call).await?.into_inner();
            ensure!(left.ttl >= 0, gone(id));
            let time = format!("The lease {id} has {}s left of {}s.", left.ttl, left.granted_ttl);
            let keys = left.keys.iter().map(|key| String::from_utf8_lossy(key).into_owned());
            query.format.print(&left, [time].into_iter().chain(keys))
        }
        Command::List(query) => {
            let call = async |channel| for_long_lists(channel).lease_leases(proto::LeaseLeasesRequest {}).await;
            let all = query.endpoints.send(Access::Read, call).await?.into_inner();
            query.format.print(&all, all.leases.iter().map(|lease| LeaseId(lease.id)))
        }
        Command::KeepAlive { once, lease } => lease.keep_alive(once).await,
    }
}

impl Named {
    async fn keep_alive(self, once: bool) -> Result<()> {
        let Self { id, query: Query { format, endpoints } } = self;
        let call = async |channel| renew(channel, id).await;
        let mut renewed = endpoints.send(Access::Read, call).await?;
        loop {
            ensure!(renewed.ttl > 0, gone(id));
            format.print(&renewed, [format!("Renewed the lease {id} for {}s.", renewed.ttl)])?;
            if once {
                return Ok(());
            }
            let ttl = lifetime(renewed.ttl);
            tokio::time::sleep(ttl / 3).await;
            renewed = endpoints.send_with_retries(ttl.max(RETRY_DEADLINE), call).await?;
        }
    }
}

fn gone(id: LeaseId) -> String {
    format!("the lease {id} has ended, or never existed")
}

/// Returns a lease client that accepts responses above gRPC's default size limit.
fn for_long_lists(channel: TokenChannel) -> LeaseClient<TokenChannel> {
    LeaseClient::new(channel).max_decoding_message_size(api::client::MAX_RESPONSE_BYTES)
}

/// Grants a lease. Although this is a write, it is retried on the next endpoint like a read: at worst that leaves an
/// extra lease with no keys, which expires.
pub async fn grant(endpoints: &Endpoints, ttl: i64) -> Result<proto::LeaseGrantResponse> {
    let call = async |channel| LeaseClient::new(channel).lease_grant(proto::LeaseGrantRequest { ttl, id: 0 }).await;
    Ok(endpoints.send(Access::Read, call).await?.into_inner())
}

/// Sends one keep-alive. The response has a TTL of 0 if the lease has expired or was revoked.
pub async fn renew(channel: TokenChannel, id: LeaseId) -> Result<proto::LeaseKeepAliveResponse, Status> {
    let requests = stream::iter([proto::LeaseKeepAliveRequest { id: id.0 }]);
    let response = LeaseClient::new(channel).lease_keep_alive(requests).await?.into_inner().message().await?;
    response.ok_or_else(|| Status::unavailable("the member did not answer the keep-alive"))
}
