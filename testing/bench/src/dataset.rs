//! Random keys and values that can be made again from their numbers, so that a store of any size can be filled and then
//! checked without a copy of its data.
//!
//! Keys are written in an order that has nothing to do with their sorted order, and values do not compress. With keys
//! in rotation, a store's files would be read in sequence and die whole, which hides the cost of lists and merges.

use std::cell::Cell;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use api::client::{self, Channel, Tls};
use api::proto::request_op::Request;
use api::proto::{KvClient, PutRequest, RangeRequest, RequestOp, TxnRequest};
use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;

const PREFIX: &str = "bench/";
const PREFIX_END: &str = "bench0";
const KEY_BYTES: u64 = PREFIX.len() as u64 + 16;
const PAGE_KEYS: i64 = 500;
/// How many puts a fill keeps in flight, unless they go in txns so large that there would be fewer than [`MIN_WRITES`].
const PUTS_IN_FLIGHT: usize = 100;
const MIN_WRITES: usize = 16;
/// How long a fill repeats a write that fails. A member that is short of memory may refuse writes for a while.
const WRITE_DEADLINE: Duration = Duration::from_secs(60);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
const PAGE_DEADLINE: Duration = Duration::from_secs(120);

/// Returns the random part of a key. This is SplitMix64's output function, which never maps two numbers to one.
fn scatter(number: u64) -> u64 {
    let mixed = number.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ (mixed >> 31)
}

pub fn key(number: u64) -> Bytes {
    format!("{PREFIX}{:016x}", scatter(number)).into()
}

/// Returns `length` random bytes that depend only on `seed`.
pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(seed).fill(&mut bytes[..]);
    bytes
}

/// The keys numbered from 0 up to `keys`, each with a value that is seeded by its number.
#[derive(Clone, Copy)]
pub struct Dataset {
    pub keys: u64,
    pub value_bytes: u32,
}

/// How far a fill has come. It can still be read after the fill has failed.
#[derive(Default)]
pub struct Progress {
    pub keys: Cell<u64>,
    /// How many times a write failed and was sent again.
    pub retries: Cell<u64>,
}

impl Dataset {
    /// Returns the smallest dataset whose values take `mebibytes`.
    pub fn of_size(mebibytes: u32, value_bytes: u32) -> Result<Self> {
        ensure!(value_bytes > 0, "--value-bytes must be at least 1");
        Ok(Self { keys: (u64::from(mebibytes) << 20).div_ceil(value_bytes.into()), value_bytes })
    }

    /// Returns the size of one key and its value.
    pub fn pair_bytes(self) -> u64 {
        KEY_BYTES + u64::from(self.value_bytes)
    }

    pub fn bytes(self) -> u64 {
        self.keys * self.pair_bytes()
    }

    fn value(self, number: u64) -> Bytes {
        random_bytes(number, self.value_bytes as usize).into()
    }

    /// Puts every key, each in a call of its own.
    pub async fn fill(self, member: SocketAddr) -> Result<()> {
        self.fill_with(member, 1, &Progress::default()).await
    }

    /// Puts every key, with `puts_per_write` keys in each call.
    pub async fn fill_with(self, member: SocketAddr, puts_per_write: usize, progress: &Progress) -> Result<()> {
        let (client, mut outstanding) = (connect(member).await?, JoinSet::new());
        let put = |number| PutRequest { key: key(number), value: self.value(number), ..PutRequest::default() };
        let mut firsts = (0..self.keys).step_by(puts_per_write);
        loop {
            let room = (PUTS_IN_FLIGHT / puts_per_write).max(MIN_WRITES) - outstanding.len();
            for first in firsts.by_ref().take(room) {
                outstanding.spawn(write(client.clone(), (first..self.keys).take(puts_per_write).map(put).collect()));
            }
            let Some(written) = outstanding.join_next().await else { return Ok(()) };
            let (keys, retries) = written??;
            progress.keys.set(progress.keys.get() + keys);
            progress.retries.set(progress.retries.get() + retries);
        }
    }

    /// Lists the member's keys in pages at one revision, as Kubernetes does, and checks that they are exactly this
    /// dataset. Returns the time spent waiting for pages, which leaves out the time of the checks.
    pub async fn list_and_check(self, member: SocketAddr, serializable: bool) -> Result<Duration> {
        let mut numbers: Vec<u64> = (0..self.keys).collect();
        numbers.sort_unstable_by_key(|&number| scatter(number));
        let (mut client, mut expected, mut waited) = (connect(member).await?, numbers.into_iter(), Duration::ZERO);
        let mut request = RangeRequest {
            key: PREFIX.into(),
            range_end: PREFIX_END.into(),
            limit: PAGE_KEYS,
            serializable,
            ..RangeRequest::default()
        };
        loop {
            let began = Instant::now();
            let page = tokio::time::timeout(PAGE_DEADLINE, client.range(request.clone())).await;
            let page = page.context("a page of the list did not arrive")??.into_inner();
            waited += began.elapsed();
            for held in &page.kvs {
                let number = expected.next().with_context(|| format!("the key {:?} was never put", held.key))?;
                ensure!(held.key == key(number), "the list has {:?} in place of {:?}", held.key, key(number));
                ensure!(held.value == self.value(number), "the value of {:?} is wrong", held.key);
            }
            let Some(last) = page.kvs.last().filter(|_| page.more) else { break };
            request.key = [&last.key[..], &[0]].concat().into();
            if request.revision == 0 {
                request.revision = page.header.context("an answer has no header")?.revision;
            }
        }
        ensure!(expected.len() == 0, "the list lacks the last {} of {} keys", expected.len(), self.keys);
        Ok(waited)
    }

    /// Checks that the member has as many keys as this dataset, without reading their values.
    pub async fn check_count(self, member: SocketAddr) -> Result<()> {
        let (key, range_end) = (PREFIX.into(), PREFIX_END.into());
        let request = RangeRequest { key, range_end, count_only: true, ..RangeRequest::default() };
        let count = connect(member).await?.range(request).await?.into_inner().count;
        ensure!(count as u64 == self.keys, "the member has {count} of {} keys", self.keys);
        Ok(())
    }
}

async fn connect(member: SocketAddr) -> Result<KvClient<Channel>> {
    Ok(client::kv(client::connect(&member.to_string(), &Tls::default()).await?))
}

/// Sends the puts in one call until it succeeds. Returns the number of puts, and how often the call failed.
async fn write(mut client: KvClient<Channel>, puts: Vec<PutRequest>) -> Result<(u64, u64)> {
    let (deadline, mut retries) = (tokio::time::Instant::now() + WRITE_DEADLINE, 0);
    loop {
        let call = async {
            if let [put] = &puts[..] {
                return client.put(put.clone()).await.map(drop);
            }
            let success = puts.iter().map(|put| RequestOp { request: Some(Request::RequestPut(put.clone())) });
            client.txn(TxnRequest { success: success.collect(), ..TxnRequest::default() }).await.map(drop)
        };
        let answer = tokio::time::timeout(WRITE_DEADLINE, call).await.context("a write got no answer")?;
        match answer {
            Ok(()) => return Ok((puts.len() as u64, retries)),
            Err(status) if tokio::time::Instant::now() >= deadline => {
                bail!("a write has failed for {WRITE_DEADLINE:?}: {}", status.message())
            }
            Err(_) => retries += 1,
        }
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn keys_are_distinct_and_out_of_order_and_values_can_be_made_again() {
        let keys: Vec<_> = (0..1000).map(key).collect();
        assert_eq!(keys.iter().collect::<BTreeSet<_>>().len(), 1000);
        assert!(keys.iter().all(|key| key.len() as u64 == KEY_BYTES));
        assert!((400..600).contains(&keys.windows(2).filter(|pair| pair[0] < pair[1]).count()));
        assert_eq!(random_bytes(7, 100), random_bytes(7, 100));
        assert_ne!(random_bytes(7, 100), random_bytes(8, 100));
    }
}
