//! Random values under the keys of [`bulk`], and the files in which a member keeps them.

use std::ops::Range;
use std::os::unix::fs::FileExt;

use api::proto::{CompactionRequest, DeleteRangeRequest, KeyValue};
use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::folders::files;
use super::*;

pub const NO_SPACE: &str = "etcdserver: mvcc: database space exceeded";
/// The size of the txns that write values, and of the pages that read them.
const BATCH_BYTES: usize = 512 << 10;
/// An upper bound on the bytes that a key adds to a txn or a page, not counting its value.
const KEY_BYTES: usize = 32;

/// One version of the keys numbered `0..keys`. The values are random, so that nothing can compress or share them, and
/// repeatable, so that a test need not hold them.
#[derive(Clone, Copy)]
pub struct Values {
    pub keys: usize,
    pub bytes: usize,
    round: u64,
}

impl Values {
    /// Values of less than 4 KiB need [`bulk::LARGE_TXNS`] if there are more than 128 of them.
    pub const fn new(keys: usize, bytes: usize) -> Self {
        Self { keys, bytes, round: 0 }
    }

    /// The same keys with other values.
    pub const fn in_round(self, round: u64) -> Self {
        Self { round, ..self }
    }

    pub fn value(self, number: usize) -> Bytes {
        let mut value = vec![0; self.bytes];
        SmallRng::seed_from_u64(self.round << 32 | number as u64).fill_bytes(&mut value);
        value.into()
    }

    fn batch(self) -> usize {
        (BATCH_BYTES / (self.bytes + KEY_BYTES)).max(1)
    }

    /// Writes every key, and returns the revision of the last write.
    pub async fn write(self, client: &mut Client) -> i64 {
        self.try_write(client).await.unwrap_or_else(|(written, status)| panic!("after {written} keys: {status:?}"))
    }

    /// Like [`Self::write`], but ends at the first error, and returns that with the number of keys that were written.
    pub async fn try_write(self, client: &mut Client) -> Result<i64, (usize, Status)> {
        let put = |number| {
            let put = PutRequest { key: bulk::key(number), value: self.value(number), ..Default::default() };
            RequestOp { request: Some(Request::RequestPut(put)) }
        };
        let mut revision = 0;
        for first in (0..self.keys).step_by(self.batch()) {
            let success = (first..self.keys.min(first + self.batch())).map(put).collect();
            let answer = client.0.txn(TxnRequest { success, ..Default::default() }).await;
            revision = answer.map_err(|status| (first, status))?.into_inner().header.unwrap().revision;
        }
        Ok(revision)
    }

    /// Checks that `found` holds exactly the keys with these numbers, in this order, and their values.
    pub fn assert_are(self, numbers: impl IntoIterator<Item = usize>, found: &[KeyValue]) {
        let numbers = Vec::from_iter(numbers);
        assert_eq!(found.len(), numbers.len());
        for (number, held) in numbers.into_iter().zip(found) {
            assert_eq!(held.key, bulk::key(number));
            assert!(held.value == self.value(number), "key {number} has a wrong value");
        }
    }

    /// Waits until a member serves, and checks that it holds exactly these keys and values.
    pub async fn assert_held(self, cluster: &Cluster, member: usize) {
        cluster.read(member, "ready").await;
        self.assert_listed(&mut cluster.client(member).await, 0).await;
    }

    /// Lists the keys in pages from the member's own store, at `revision` or else the newest, and checks each value.
    pub async fn assert_listed(self, client: &mut Client, revision: i64) {
        for first in (0..self.keys).step_by(self.batch()) {
            let (key, limit) = (bulk::key(first), self.batch() as i64);
            let request = RangeRequest { key, limit, revision, serializable: true, ..bulk::range() };
            let page = client.0.range(request).await.unwrap().into_inner();
            assert_eq!(page.count as usize, self.keys - first);
            self.assert_are(first..self.keys.min(first + self.batch()), &page.kvs);
        }
    }
}

impl Client {
    /// Reads the value of the key with this number, which must exist.
    pub async fn value(&mut self, number: usize) -> Result<Bytes, Status> {
        let answer = self.0.range(RangeRequest { key: bulk::key(number), ..Default::default() }).await?;
        Ok(answer.into_inner().kvs.remove(0).value)
    }

    /// Deletes the keys with these numbers, and compacts at the revision of that delete.
    pub async fn delete_and_compact(&mut self, numbers: Range<usize>) {
        let (key, range_end) = (bulk::key(numbers.start), bulk::key(numbers.end));
        let answer = self.0.delete_range(DeleteRangeRequest { key, range_end, prev_kv: false }).await.unwrap();
        assert_eq!(answer.get_ref().deleted as usize, numbers.len());
        self.compact(answer.into_inner().header.unwrap().revision).await;
    }

    pub async fn compact(&mut self, revision: i64) {
        self.0.compact(CompactionRequest { revision, physical: true }).await.unwrap();
    }

    /// Adds a quarter of a mebibyte to the log and nothing to the store, by deleting a long key that does not exist.
    pub async fn pad_log(&mut self) -> Result<(), Status> {
        let key = vec![b'~'; 256 << 10].into();
        self.0.delete_range(DeleteRangeRequest { key, ..Default::default() }).await.map(drop)
    }
}

impl Cluster {
    /// Pads the log until every running member has deleted the segments that it has now. All earlier writes are then
    /// only in snapshots and value files, so a member that lacks one of them needs a snapshot. The cluster must have
    /// frequent snapshots. Its revision does not change.
    pub async fn outrun_log(&self) {
        let members = self.running();
        let is_segment = |name: &str| name.ends_with(".log") || name.ends_with(".kept");
        let segments = Vec::from_iter(members.iter().flat_map(|&member| files(&self.data(member), is_segment)));
        let remains = |segment: &PathBuf| ["log", "kept"].iter().any(|kind| segment.with_extension(kind).exists());
        let mut client = self.client(members[0]).await;
        until("the present segments of the log are deleted", async || {
            // A failure only means that another round is needed.
            let _ = client.pad_log().await;
            !segments.iter().any(remains)
        })
        .await;
    }

    /// Kills a member, starts it again with nothing in its cache, and returns a client once it serves.
    pub async fn crash_and_restart(&mut self, member: usize) -> Client {
        self.kill(&[member]).await;
        self.start(member);
        self.read(member, "ready").await;
        self.client(member).await
    }
}

pub fn value_files(data: &Path) -> Vec<PathBuf> {
    files(data, |name| name.ends_with(".values"))
}

/// The total size of the value files in a data folder.
pub fn value_file_bytes(data: &Path) -> usize {
    value_files(data).iter().filter_map(|file| file.metadata().ok()).map(|file| file.len() as usize).sum()
}

/// Returns the value file that holds `value`, and the offset of the value. Searching by content keeps the tests
/// independent of the file format.
pub fn find_value(data: &Path, value: &[u8]) -> Option<(PathBuf, usize)> {
    value_files(data).into_iter().find_map(|file| {
        let offset = fs::read(&file).ok()?.windows(value.len()).position(|window| window == value)?;
        Some((file, offset))
    })
}

/// Flips a bit in the middle of a stored value, in place, so that a running member sees the change. Returns the file.
pub fn damage_value(data: &Path, value: &[u8]) -> PathBuf {
    let ((path, offset), middle) = (find_value(data, value).expect("the value is in a value file"), value.len() / 2);
    let file = File::options().write(true).open(&path).unwrap();
    file.write_all_at(&[value[middle] ^ 1], (offset + middle) as u64).unwrap();
    file.sync_all().unwrap();
    path
}
