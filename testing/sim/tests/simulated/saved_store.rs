//! A store with its data folder and no cluster around it, for the tests of checkpoints and transfers. Each command also
//! goes to a reference store, whose values never leave memory.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use epiraft_sim::MemoryDisk;
use kv::{Command, Compare, Delete, KeyRange, Operation, Put, Relation, Store, Target, Txn, Values};
use protocol::message::{Chunk, Fetch};
use protocol::{
    Effect, EntryIdentity, FolderId, Index, MemberId, Message, Position, SnapshotFormat, SnapshotHeader,
    SnapshotOutcome, SnapshotTask, Term, relay, replication,
};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use storage::{Checkpoints, Error, Layout, Opened, Options, Saved, Saving, Transfers};

pub const LAYOUT: Layout = Layout { file_bytes: 4096, merge_bytes: 2048 };
pub const CACHE_BYTES: usize = 8192;
const CHUNK_BYTES: usize = 1000;
/// The size of an ordinary checkpoint. It is so large that no checkpoint is due for its size.
const USUAL_BYTES: u64 = 1 << 30;

pub struct SavedStore {
    pub disk: MemoryDisk,
    pub store: Store,
    pub reference: Store,
    pub checkpoints: Checkpoints<MemoryDisk>,
    pub values: Arc<Values>,
    pub random: SmallRng,
    /// The index of the last snapshot that was begun.
    pub index: Index,
    /// The wall clock, in seconds.
    pub now: u64,
    transfers: Transfers<MemoryDisk>,
}

pub fn key(number: usize) -> Bytes {
    format!("key{number:03}").into()
}

fn image(store: &Store) -> Vec<u8> {
    let mut image = Vec::new();
    store.save(&mut image).expect("every value can be read");
    image
}

/// Checks the hash, the sizes, and every version with its value and its place in the order of changes.
#[track_caller]
pub fn assert_same(store: &Store, reference: &Store) {
    let numbers = |store: &Store| [store.hash(), store.size_in_use(), store.index_size_in_use(), store.key_count()];
    assert_eq!(numbers(store), numbers(reference));
    assert!(image(store) == image(reference), "the stores have equal hashes and different records");
}

/// Rewrites a `.snap` file with correct checksums, as if a later release had encoded its state in a new way.
pub fn give_newer_state(file: &mut Vec<u8>) {
    let number = |bytes: &[u8]| u32::from_le_bytes(*bytes.first_chunk().unwrap()) as usize;
    let (head, rest) = file[24..].split_at(number(&file[16..]));
    let (head, mut state) = (rmp_serde::from_slice(head).unwrap(), rest[8..][..number(rest)].to_vec());
    let (format, start) = match file[8] {
        // The list of value files, the number of changes and the hash come before the state's own format.
        3 => {
            let end = (0..number(&state)).fold(8, |at, _| at + 32 + number(&state[at + 16..]).div_ceil(8));
            (SnapshotFormat::Checkpoint, end + 16)
        }
        _ => (SnapshotFormat::Whole, 0),
    };
    state[start] += 1;
    file.clear();
    storage::snapshot::write_as(format, file, &head, |output| output.write_all(&state)).unwrap();
}

impl SavedStore {
    pub fn new(seed: u64) -> Self {
        Self { random: SmallRng::seed_from_u64(seed), ..Self::open(&MemoryDisk::default()).unwrap() }
    }

    /// Opens a folder. The caller sets the reference. The folder holds no membership, so damage is reported as an error.
    pub fn open(disk: &MemoryDisk) -> Result<Self, Error> {
        let options = Options {
            cluster: 1,
            name: "n1",
            segment_bytes: 512,
            folder: FolderId(1),
            salt: 1,
            cache_bytes: CACHE_BYTES,
        };
        let Opened { log, snapshots, recovered, state, .. } = storage::open(disk.clone(), &options)?;
        Ok(Self {
            disk: disk.clone(),
            store: state.unwrap_or_default(),
            reference: Store::default(),
            values: snapshots.values().clone(),
            transfers: Transfers::new(snapshots.clone(), &log, CHUNK_BYTES),
            checkpoints: Checkpoints::new(snapshots, LAYOUT, Duration::from_secs(5)),
            random: SmallRng::seed_from_u64(recovered.base().index.0),
            index: recovered.base().index,
            now: 1_000_000,
        })
    }

    /// Opens a copy of what a power cut would leave of the folder, and checks that it equals the reference.
    #[track_caller]
    pub fn reopened(&mut self) -> Self {
        let opened = Self::open(&self.disk.image(&mut self.random)).unwrap();
        assert_same(&opened.store, &self.reference);
        Self { reference: self.reference.clone(), random: self.random.clone(), now: self.now, ..opened }
    }

    pub fn apply(&mut self, command: &Command) {
        let encoded = command.encode();
        assert_eq!(self.store.apply(&encoded).unwrap(), self.reference.apply(&encoded).unwrap());
    }

    fn random_value(&mut self, length: usize) -> Bytes {
        (0..length).map(|_| self.random.random::<u8>()).collect()
    }

    /// Puts random bytes, and returns them.
    pub fn put(&mut self, number: usize, length: usize) -> Bytes {
        let value = self.random_value(length);
        self.apply(&Command::put(key(number), value.clone()));
        value
    }

    pub fn delete(&mut self, keys: KeyRange) {
        self.apply(&Command::Delete(Delete { keys, want_previous: false }));
    }

    /// Frees all history. A compaction keeps what its own revision has replaced, so a new key is written first.
    pub fn free_history(&mut self) {
        self.apply(&Command::put(format!("mark{}", self.store.revision() % 2).into(), Bytes::new()));
        self.apply(&Command::Compact(self.store.revision()));
        while self.store.is_sweeping() {
            self.apply(&Command::Sweep);
        }
    }

    /// Applies random commands of all kinds that add, borrow or free a value.
    pub fn churn(&mut self, commands: usize) {
        for _ in 0..commands {
            let command = match self.random.random_range(0..20) {
                0 => Command::Compact(self.store.revision() - self.random.random_range(0..10)),
                1 => Command::Sweep,
                2 => Command::Grant { lease: 1, seconds: 60 },
                3 if self.random.random_bool(0.3) => Command::Revoke(1),
                3 | 4 => Command::Delete(self.random_delete()),
                5..9 => Command::Txn(self.random_txn()),
                _ => Command::Put(self.random_put()),
            };
            self.apply(&command);
        }
    }

    fn random_put(&mut self) -> Put {
        // The lengths include both sides of the limit for inline values.
        let length = [0, 5, 64, 65, 200, 200, 700][self.random.random_range(0..7)];
        let (keep_value, lease) = (self.random.random_bool(0.2), self.random.random_bool(0.1).into());
        let value = self.random_value(if keep_value { 0 } else { length });
        Put {
            key: key(self.random.random_range(0..24)),
            value,
            lease,
            keep_value,
            want_previous: true,
            keep_lease: false,
        }
    }

    fn random_delete(&mut self) -> Delete {
        let first = self.random.random_range(0..24);
        Delete { keys: KeyRange { start: key(first), end: key(first + 2) }, want_previous: true }
    }

    fn random_txn(&mut self) -> Txn {
        let put = self.random_put();
        let present = self.reference.get(&put.key).and_then(|record| record.value_in_memory());
        let target = Target::Value(present.filter(|_| self.random.random()).unwrap_or(put.value.clone()));
        let compares = vec![Compare { keys: KeyRange::single(put.key.clone()), relation: Relation::Equal, target }];
        let success = [put, self.random_put(), self.random_put()].map(Operation::Put).into();
        Txn {
            compares,
            success,
            failure: vec![Operation::Delete(self.random_delete()), Operation::Put(self.random_put())],
        }
    }

    pub fn save(&mut self, format: SnapshotFormat) -> io::Result<Saved> {
        self.index = self.index.next();
        let head = SnapshotHeader { position: Position { term: Term(1), index: self.index }, ..Default::default() };
        self.checkpoints.save(head, Saving::begin(&mut self.store, format), self.now, &mut |_| {})
    }

    #[track_caller]
    pub fn checkpoint(&mut self) -> Saved {
        self.save(SnapshotFormat::Checkpoint).unwrap()
    }

    /// Does a second of the saver's work, and returns how many values it has repaired with the copies of a peer.
    pub fn maintain(&mut self) -> usize {
        self.now += 1;
        let mut repaired = 0;
        for outcome in self.checkpoints.maintain(self.store.unsaved_bytes(), USUAL_BYTES, self.now).outcomes {
            match outcome {
                SnapshotOutcome::Unreadable(wanted) => {
                    let Message::ValueReply(reply) = self.answer(SnapshotTask::SendValues { to: MemberId(2), wanted })
                    else {
                        panic!("a request for values gets a reply with values");
                    };
                    repaired += self.checkpoints.repair(reply);
                }
                _ => drop(self.checkpoint()),
            }
        }
        repaired
    }

    /// Returns the message that a task sends. Values come from the reference.
    fn answer(&mut self, task: SnapshotTask) -> Message {
        match self.transfers.perform(task, || self.reference.clone()).effect {
            Some(Effect::Relay(relay::Input::Send { message, .. })) => message,
            other => panic!("the task sends no message: {other:?}"),
        }
    }

    /// Stores a chunk of a peer's snapshot, and takes over the state after the last one.
    pub fn receive(&mut self, chunk: Chunk) -> SnapshotOutcome {
        let position = chunk.position;
        let performed =
            self.transfers.perform(SnapshotTask::Store { chunk, committed: EntryIdentity::default() }, Store::default);
        if let Some(state) = performed.state {
            (self.store, self.index) = (state, position.index);
        }
        match performed.effect {
            Some(Effect::Replication(replication::Input::Snapshot(outcome))) => outcome,
            other => panic!("the chunk has no outcome: {other:?}"),
        }
    }

    /// Downloads up to `most_chunks` chunks of the newest snapshot of `source`. Returns the last outcome, and the number
    /// of chunks.
    pub fn download(&mut self, source: &mut Self, most_chunks: usize) -> (SnapshotOutcome, usize) {
        let (mut fetch, mut chunks) =
            (Fetch { commit: Index(0), position: Position::default(), offset: 0, manifest: 0 }, 0);
        loop {
            let Message::Chunk(chunk) = source.answer(SnapshotTask::Send { to: MemberId(2), term: Term(1), fetch })
            else {
                panic!("a request for a chunk gets a chunk");
            };
            assert!(!chunk.data.is_empty(), "the source cannot read its snapshot");
            chunks += 1;
            match self.receive(chunk) {
                SnapshotOutcome::Stored((position, manifest), offset) if chunks < most_chunks => {
                    fetch = Fetch { position, manifest, offset, ..fetch };
                }
                outcome => {
                    if matches!(outcome, SnapshotOutcome::Received(_)) {
                        self.reference = source.reference.clone();
                    }
                    return (outcome, chunks);
                }
            }
        }
    }

    pub fn files(&self, ending: &str) -> Vec<String> {
        self.disk.names().into_iter().filter(|name| name.ends_with(ending)).collect()
    }

    /// The total size of the value files in the folder.
    pub fn value_bytes(&self) -> u64 {
        self.files(".values").iter().map(|name| self.disk.content(name).unwrap().len() as u64).sum()
    }

    /// The bytes that the store's records need in value files.
    pub fn live_bytes(&self) -> u64 {
        self.store.all_records().map(|record| record.file_size()).sum()
    }

    /// Checks that the folder holds one snapshot, the value files that it lists, and no temporary file.
    #[track_caller]
    pub fn assert_tidy(&self) {
        let names = self.disk.names();
        assert_eq!((self.files(".values").len(), self.value_bytes()), self.checkpoints.files(), "{names:?}");
        assert_eq!(self.files(".snap").len(), 1, "{names:?}");
        assert!(names.iter().all(|name| name != "saving" && !name.starts_with("incoming")), "{names:?}");
    }
}
