//! The experiment that times a Range with a limit in stores of different sizes. The stores run side by side and are
//! read in turn.

use std::time::Instant;

use anyhow::{Result, ensure};
use api::client::{self, Channel, Tls};
use api::proto::request_op::Request;
use api::proto::{KvClient, PutRequest, RangeRequest, RequestOp, TxnRequest};
use bytes::Bytes;
use clap::value_parser;
use comfy_table::{Table, presets};
use tokio::task::JoinSet;

use crate::cluster::{Cluster, Setup};
use crate::statistics::median;

/// The end of a range that holds every [`key`].
pub const KEYS_END: &str = "bench0";
const PUTS_PER_TXN: usize = 128;
const TXNS_AT_ONCE: usize = 16;

#[derive(clap::Args)]
#[command(mut_arg("modes", |modes| modes.default_value("tree")))]
#[command(mut_arg("members", |members| members.default_value("1")))]
pub struct Range {
    /// How many keys each store holds. Ratios are relative to the first
    #[arg(long, value_delimiter = ',', default_value = "100000,1000000")]
    keys: Vec<u32>,
    /// How many keys a Range returns. The Range runs from a random key to the last key, and counts all keys in between
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(1..))]
    limit: u32,
    /// How many Ranges each store answers
    #[arg(long, default_value_t = 3000, value_parser = value_parser!(u32).range(1..))]
    reads: u32,
    /// The size of each value
    #[arg(long, default_value_t = 256, value_parser = value_parser!(u16).range(..=8192))]
    value_bytes: u16,
    #[command(flatten)]
    setup: Setup,
}

impl Range {
    pub async fn run(self) -> Result<()> {
        ensure!(self.keys.iter().all(|keys| *keys >= self.limit), "each store needs at least --limit keys");
        let mut table = Table::new();
        table.load_preset(presets::ASCII_MARKDOWN);
        table.set_header(["mode", "keys", "median Range, µs"]);
        for mode in &self.setup.modes {
            let (mut clusters, mut stores) = (Vec::new(), Vec::new());
            for (&keys, ordinal) in self.keys.iter().zip(0..=u8::MAX) {
                let mut cluster = Cluster::start_beside(&self.setup, mode, ordinal).await?;
                let leader = cluster.wait_for_leader().await?;
                let address = cluster.client_addresses()[leader].to_string();
                let client = client::kv(client::connect(&address, &Tls::default()).await?);
                eprintln!("{mode}: writing {keys} keys");
                fill(&client, keys, self.value_bytes.into()).await?;
                clusters.push(cluster);
                stores.push((keys, client, Vec::new()));
            }
            for _ in 0..self.reads {
                for (keys, client, times) in &mut stores {
                    times.push(self.microseconds_to_read(client, *keys).await?);
                }
            }
            let mut base = None;
            for (keys, _, mut times) in stores {
                let time = median(&mut times);
                let cell = format!("{time:.0} ({:.2}×)", time / *base.get_or_insert(time));
                table.add_row([mode.clone(), keys.to_string(), cell]);
            }
        }
        println!("\nRanges of {} keys, values of {} bytes\n\n{table}", self.limit, self.value_bytes);
        Ok(())
    }

    async fn microseconds_to_read(&self, client: &mut KvClient<Channel>, keys: u32) -> Result<f64> {
        let first = rand::random_range(0..=keys - self.limit);
        let (range_end, limit) = (KEYS_END.into(), self.limit.into());
        let start = Instant::now();
        let answer = client.range(RangeRequest { key: key(first), range_end, limit, ..Default::default() }).await?;
        let (elapsed, answer) = (start.elapsed(), answer.into_inner());
        let (returned, counted) = (answer.kvs.len() as i64, answer.count);
        ensure!((returned, counted) == (limit, (keys - first).into()), "a Range gave {returned} of {counted} keys");
        Ok(elapsed.as_secs_f64() * 1e6)
    }
}

/// Puts the keys numbered from 0 up to `keys`, in large txns.
pub async fn fill(client: &KvClient<Channel>, keys: u32, value_bytes: usize) -> Result<()> {
    let value = Bytes::from(vec![b'v'; value_bytes]);
    let mut outstanding = JoinSet::new();
    for first in (0..keys).step_by(PUTS_PER_TXN) {
        let txn = puts((first..keys).take(PUTS_PER_TXN), &value);
        let mut client = client.clone();
        outstanding.spawn(async move { client.txn(txn).await });
        if outstanding.len() >= TXNS_AT_ONCE {
            outstanding.join_next().await.transpose()?.transpose()?;
        }
    }
    while let Some(answer) = outstanding.join_next().await {
        answer??;
    }
    Ok(())
}

/// Returns a txn that puts `value` at the key of each number.
pub fn puts(numbers: impl Iterator<Item = u32>, value: &Bytes) -> TxnRequest {
    let put = |number| {
        let put = PutRequest { key: key(number), value: value.clone(), ..PutRequest::default() };
        RequestOp { request: Some(Request::RequestPut(put)) }
    };
    TxnRequest { success: numbers.map(put).collect(), ..TxnRequest::default() }
}

pub fn key(number: u32) -> Bytes {
    format!("bench/{number:010}").into()
}
