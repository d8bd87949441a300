//! Times how long a member that has just started takes to serve clients.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use api::client::{self, Tls};
use api::proto::RangeRequest;

const POLL_INTERVAL: Duration = Duration::from_millis(2);
/// How long a member may take. It is generous because etcd reads its whole store before it serves.
const DEADLINE: Duration = Duration::from_secs(1800);

/// Returns how long it takes until the member at `address` answers a linearizable read.
pub async fn time_until_serving(address: SocketAddr) -> Result<Duration> {
    let start = Instant::now();
    let read = async || -> Result<()> {
        let mut client = client::kv(client::connect(&address.to_string(), &Tls::default()).await?);
        client.range(RangeRequest { key: "bench/00000001".into(), ..RangeRequest::default() }).await?;
        Ok(())
    };
    loop {
        match tokio::time::timeout(DEADLINE, read()).await.unwrap_or_else(|late| Err(late.into())) {
            Ok(()) => return Ok(start.elapsed()),
            Err(error) if start.elapsed() >= DEADLINE => {
                bail!("the member does not serve after its restart: {error:#}")
            }
            Err(_) => tokio::time::sleep(POLL_INTERVAL).await,
        }
    }
}
