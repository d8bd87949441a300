//! Measures Figure 7: the time from sending a put to the leader until each member has committed the put.
//!
//! Commits are observed from outside, through a watch at every member on a key that only a few probe puts write. Each
//! time therefore includes the put's trip to the leader and the event's trip back from the member.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use api::client::{self, Tls};
use api::proto::watch_request::RequestUnion;
use api::proto::{PutRequest, WatchCreateRequest, WatchRequest};
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, timeout};

use crate::cluster::Cluster;
use crate::load::{Generator, Pace};
use crate::statistics::percentile;

pub const COLUMNS: [&str; 3] = ["share of puts (%)", "committed at the leader (ms)", "committed at a follower (ms)"];

const KEY: &str = "probe";
const PROBE_INTERVAL: Duration = Duration::from_millis(110);
const DEADLINE: Duration = Duration::from_secs(60);

/// Sends probe puts under load, and returns a row of [`COLUMNS`] for each of a few percentiles.
pub async fn measure(
    cluster: &mut Cluster,
    generator: &mut Generator,
    pace: Pace,
    span: Duration,
) -> Result<Vec<[f64; 3]>> {
    eprintln!("  watching commits at every member");
    let (leader, addresses) = (cluster.wait_for_leader().await?, cluster.client_addresses());
    let probes = (span.as_millis() / PROBE_INTERVAL.as_millis()).max(1) as usize;
    let mut watchers = JoinSet::new();
    for (index, address) in addresses.iter().enumerate() {
        let create = RequestUnion::CreateRequest(WatchCreateRequest { key: KEY.into(), ..Default::default() });
        let channel = client::connect(&address.to_string(), &Tls::default()).await?;
        let (requests, mut answers) = client::watch(channel, WatchRequest { request_union: Some(create) }).await?;
        ensure!(answers.message().await?.is_some_and(|answer| answer.created), "a watch was refused");
        watchers.spawn(async move {
            let (mut seen, _open) = (Vec::new(), requests);
            while seen.len() < probes {
                let answer = answers.message().await?.context("a watch ended")?;
                seen.extend(answer.events.iter().map(|_| Instant::now()));
            }
            anyhow::Ok((index, seen))
        });
    }
    let mut writer = client::kv(client::connect(&addresses[leader].to_string(), &Tls::default()).await?);
    let probing = async {
        let (mut sent, mut interval) = (Vec::new(), tokio::time::interval(PROBE_INTERVAL));
        interval.set_missed_tick_behavior(MissedTickBehavior::Delay);
        for _ in 0..probes {
            interval.tick().await;
            sent.push(Instant::now());
            writer.put(PutRequest { key: KEY.into(), ..PutRequest::default() }).await?;
        }
        anyhow::Ok(sent)
    };
    tokio::pin!(probing);
    // Keep the background load running until all probes have been sent.
    let load = async {
        loop {
            generator.run(pace, span).await?;
        }
    };
    let sent = tokio::select! { sent = &mut probing => sent, failed = load => failed }?;
    let mut times = [Vec::new(), Vec::new()];
    while let Some(watcher) = timeout(DEADLINE, watchers.join_next()).await.context("a member never committed a put")? {
        let (index, seen) = watcher??;
        times[usize::from(index != leader)]
            .extend(seen.iter().zip(&sent).map(|(seen, sent)| (*seen - *sent).as_secs_f64() * 1e3));
    }
    times.iter_mut().for_each(|times| times.sort_by(f64::total_cmp));
    let at = |times: &[f64], percent| percentile(times, percent).unwrap_or(f64::NAN);
    Ok([1, 10, 25, 50, 75, 90, 99]
        .map(|percent| [percent as f64, at(&times[0], percent), at(&times[1], percent)])
        .into())
}
