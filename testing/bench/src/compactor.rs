//! A client that compacts the store's history, as Kubernetes does, but once a second.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use api::client::{self, Tls};
use api::proto::{CompactionRequest, RangeRequest};

const INTERVAL: Duration = Duration::from_secs(1);

/// Compacts forever, and keeps between one and two intervals of history. Returns only on failure.
async fn run(member: SocketAddr) -> Result<Infallible> {
    let (mut client, mut compacted) = (client::kv(client::connect(&member.to_string(), &Tls::default()).await?), 0);
    loop {
        let answer = client.range(RangeRequest { key: "-".into(), ..RangeRequest::default() }).await?;
        let revision = answer.into_inner().header.context("an answer has no header")?.revision;
        tokio::time::sleep(INTERVAL).await;
        if revision > std::mem::replace(&mut compacted, revision) {
            client.compact(CompactionRequest { revision, physical: false }).await?;
        }
    }
}

/// Compacts for as long as `work` runs, and returns its result.
pub async fn during<T>(member: SocketAddr, work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::select! {
        done = work => done,
        failed = run(member) => match failed.context("a compaction failed")? {},
    }
}
