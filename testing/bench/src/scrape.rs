//! Reads the figures that experiments need from members' `/metrics`.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// How long a scrape may take. It is generous because some experiments overload the machine on purpose.
const DEADLINE: Duration = Duration::from_secs(15);
const MAX_RESPONSE_BYTES: u64 = 4 * 1024 * 1024;

/// One member's metrics at one moment. For a member of etcd, the metrics that only epiraft has are zero.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub taken: Instant,
    pub cpu_seconds: f64,
    pub resident_bytes: u64,
    pub is_leader: bool,
    pub has_leader: bool,
    pub term: u64,
    pub applied: u64,
    pub elections: u64,
    pub leader_suspicions: u64,
    pub link_silences: u64,
    pub messages_sent: u64,
    pub bytes_sent: u64,
    pub unreachable_peers: u64,
    pub link_maps_sent: u64,
    pub round_bytes_sent: u64,
    pub snapshot_bytes_sent: u64,
    pub snapshots_saved: u64,
    pub snapshots_received: u64,
    /// Whether a checkpoint is being written, or `None` if the member does not say.
    pub checkpoint_running: Option<bool>,
    pub checkpoint_bytes: u64,
    pub merged_bytes: u64,
}

/// Scrapes all members concurrently, so that the samples are close in time.
pub async fn all(addresses: impl Iterator<Item = SocketAddr>) -> Result<Vec<Sample>> {
    let scrapes: Vec<_> =
        addresses.map(|address| (address, tokio::spawn(tokio::time::timeout(DEADLINE, one(address))))).collect();
    let mut samples = Vec::new();
    for (address, scrape) in scrapes {
        let sample = scrape.await?.unwrap_or_else(|late| Err(late.into()));
        samples.push(sample.with_context(|| format!("cannot scrape {address}"))?);
    }
    Ok(samples)
}

async fn one(address: SocketAddr) -> Result<Sample> {
    let mut stream = TcpStream::connect(address).await?;
    // Use HTTP/1.0, in which the body is never chunked and ends when the connection closes.
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await?;
    let mut response = String::new();
    stream.take(MAX_RESPONSE_BYTES).read_to_string(&mut response).await?;
    let (head, body) = response.split_once("\r\n\r\n").context("the answer is not HTTP")?;
    ensure!(head.split(' ').nth(1) == Some("200"), "the answer is {}", head.lines().next().unwrap_or_default());

    let required = |name| total(body, name).with_context(|| format!("{name} is missing"));
    let either = |ours, etcd| total(body, etcd).map_or_else(|| required(ours), Ok);
    // A missing metric counts as zero, because a labelled counter appears only after its first increment.
    let optional = |name| total(body, name).unwrap_or_default() as u64;
    Ok(Sample {
        taken: Instant::now(),
        cpu_seconds: required("process_cpu_seconds_total")?,
        resident_bytes: optional("process_resident_memory_bytes"),
        is_leader: either("epiraft_is_leader", "etcd_server_is_leader")? > 0.0,
        has_leader: either("epiraft_has_leader", "etcd_server_has_leader")? > 0.0,
        term: optional("epiraft_term"),
        applied: either("epiraft_applied_index", "etcd_server_proposals_applied_total")? as u64,
        elections: either("epiraft_elections_total", "etcd_server_leader_changes_seen_total")? as u64,
        leader_suspicions: optional("epiraft_leader_suspicions_total"),
        link_silences: optional("epiraft_link_silences_total"),
        messages_sent: optional("epiraft_messages_sent_total"),
        bytes_sent: optional("epiraft_sent_bytes_total"),
        unreachable_peers: optional("epiraft_unreachable_peers"),
        link_maps_sent: optional(r#"epiraft_messages_sent_total{kind="links"}"#),
        round_bytes_sent: optional(r#"epiraft_sent_bytes_total{kind="round"}"#),
        snapshot_bytes_sent: optional(r#"epiraft_sent_bytes_total{kind="chunk"}"#),
        snapshots_saved: optional("epiraft_snapshots_saved_total"),
        snapshots_received: optional("epiraft_snapshots_received_total")
            + optional("etcd_network_snapshot_receive_success"),
        checkpoint_running: total(body, "epiraft_checkpoint_running").map(|running| running > 0.0),
        checkpoint_bytes: optional("epiraft_checkpoint_bytes_total"),
        merged_bytes: optional("epiraft_merged_bytes_total"),
    })
}

/// Returns the sum of a metric over all its labels, or `None` if the metric is missing.
fn total(text: &str, name: &str) -> Option<f64> {
    let series = text.lines().filter_map(|line| line.strip_prefix(name)).filter(|rest| rest.starts_with([' ', '{']));
    series.filter_map(|rest| rest.rsplit(' ').next()?.parse::<f64>().ok()).reduce(|sum, value| sum + value)
}

#[cfg(test)]
mod tests {
    use super::total;

    #[test]
    fn labels_are_summed_and_longer_names_are_not() {
        let text = "# HELP sent 9\nsent{kind=\"a b\"} 1.5\nsent{kind=\"c\"} 2\nsent_late 100\n";
        assert_eq!(total(text, "sent"), Some(3.5));
        assert_eq!(total(text, "sen"), None);
    }
}
