//! Reading entries back from the log on disk, for peers that catch up.

use epiraft_sim::MemoryDisk;
use protocol::{
    Body, Effect, Entry, FolderId, Index, MemberId, Nonce, Position, RequestId, Session, SnapshotTask, SyncReceipt,
    Term, Write, replication,
};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use storage::{Log, Opened, Options, Transfers};

/// A log on disk, and in memory all that it should hold.
struct ModelledLog {
    disk: MemoryDisk,
    log: Log<MemoryDisk>,
    transfers: Transfers<MemoryDisk>,
    /// The position of the last reset, and the entries since.
    start: Position,
    entries: Vec<Entry>,
    trimmed: Index,
    term: Term,
    random: SmallRng,
}

impl ModelledLog {
    fn new(seed: u64, segment_bytes: usize, keep_bytes: u64) -> Self {
        let (disk, random) = (MemoryDisk::default(), SmallRng::seed_from_u64(seed));
        let options = Options { cluster: 1, name: "n1", segment_bytes, folder: FolderId(1), salt: 1, cache_bytes: 0 };
        let Opened { mut log, snapshots, .. } = storage::open(disk.clone(), &options).unwrap();
        log.write(&[Write::Keep(keep_bytes)]).unwrap();
        let (transfers, start) = (Transfers::new(snapshots, &log, 1), Position::default());
        Self { disk, log, transfers, start, entries: Vec::new(), trimmed: Index(0), term: Term(1), random }
    }

    fn last(&self) -> Index {
        self.start.index.plus(self.entries.len())
    }

    fn position(&self, index: Index) -> Position {
        let before = &self.entries[..index.distance_from(self.start.index)];
        Position { term: before.last().map_or(self.start.term, |entry| entry.term), index }
    }

    fn between(&mut self, first: Index, last: Index) -> Index {
        Index(self.random.random_range(first.0..=last.0))
    }

    /// Replaces the entries that follow `after` with a few new ones of up to `most_bytes`.
    fn append(&mut self, after: Index, most_bytes: usize) -> Write {
        self.entries.truncate(after.distance_from(self.start.index));
        let mut entries = Vec::new();
        for _ in 0..self.random.random_range(1..4) {
            let (id, length) = (self.random.random(), self.random.random_range(0..most_bytes));
            let command = Body::Command(Session(1), RequestId(id), vec![id as u8; length].into());
            entries.push(Entry::new(
                self.term,
                if id % 16 == 0 { Body::TermStart(Nonce(id as u32), None) } else { command },
            ));
        }
        self.entries.extend_from_slice(&entries);
        let receipt = SyncReceipt { term: self.term, truncations: 0, last: self.last() };
        Write::Entries { first: after.next(), entries, commit: self.trimmed, receipt }
    }

    fn random_write(&mut self, most_bytes: usize) -> Write {
        match self.random.random_range(0..40) {
            0 => {
                self.term.0 += 1;
                self.trimmed = self.between(self.trimmed.next(), self.last().plus(3));
                (self.start, self.entries) = (Position { term: self.term, index: self.trimmed }, Vec::new());
                Write::Reset(self.start)
            }
            1..5 => {
                self.trimmed = self.between(self.trimmed, self.last());
                Write::Trim(self.position(self.trimmed))
            }
            5..12 => {
                self.term.0 += 1;
                let after = self.between(self.trimmed, self.last());
                self.append(after, most_bytes)
            }
            _ => self.append(self.last(), most_bytes),
        }
    }

    fn write(&mut self, batch: &[Write]) {
        self.log.write(batch).unwrap();
        while self.log.remove_covered_segment().unwrap() {}
    }

    /// Reads entries as for a peer, and checks them. Returns whether the disk had any.
    fn reads(&mut self, after: Index, through: Index) -> bool {
        let task = SnapshotTask::ReadLog { to: MemberId(2), term: self.term, after, through };
        let Some(Effect::Replication(replication::Input::LogRead(.., read))) =
            self.transfers.perform(task, kv::Store::default).effect
        else {
            panic!("a read of the log has a result");
        };
        let Some((previous, entries)) = read else { return false };
        assert!(after >= self.start.index, "entry {after} is from before a reset");
        assert_eq!(previous, self.position(after));
        let wanted = &self.entries[after.distance_from(self.start.index)..through.distance_from(self.start.index)];
        assert!(!entries.is_empty() && wanted.starts_with(&entries), "wrong entries after {after}");
        true
    }

    /// Appends a hundred batches, and trims them all.
    fn fill_and_trim(&mut self) {
        for _ in 0..100 {
            let append = self.append(self.last(), 100);
            self.write(&[append]);
        }
        self.write(&[Write::Trim(self.position(self.last()))]);
    }

    fn kept_files(&self) -> Vec<String> {
        self.disk.names().into_iter().filter(|name| name.ends_with(".kept")).collect()
    }
}

#[test]
fn the_entries_on_disk_equal_the_log_after_truncations_trims_and_resets() {
    // The large entries make a segment hold several runs of batches.
    for (seeds, segment_bytes, most_bytes, batches) in [(20, 1024, 100, 150), (2, 1 << 20, 60_000, 50)] {
        for seed in 0..seeds {
            let mut log = ModelledLog::new(seed, segment_bytes, u64::MAX);
            for _ in 0..batches {
                let batch = Vec::from_iter((0..log.random.random_range(1..4)).map(|_| log.random_write(most_bytes)));
                log.write(&batch);
                let after = log.between(Index(log.start.index.0.saturating_sub(2)), log.last());
                let through = log.between(after, log.last());
                assert_eq!(log.reads(after, through), log.start.index <= after && after < through, "seed {seed}");
            }
        }
    }
}

#[test]
fn only_the_newest_segments_are_kept_up_to_the_limit() {
    let mut log = ModelledLog::new(1, 1024, 5000);
    log.fill_and_trim();
    let bytes: usize = log.kept_files().iter().map(|name| log.disk.content(name).unwrap().len()).sum();
    assert!((3000..=5000).contains(&bytes), "{bytes}");
    let is_served = Vec::from_iter((0..log.last().0).map(|after| log.reads(Index(after), log.last())));
    assert!(is_served.is_sorted() && !is_served[0] && is_served[is_served.len() - 30]);
    log.write(&[Write::Keep(0)]);
    assert_eq!((log.kept_files().len(), log.log.kept_bytes()), (0, 0));
}

#[test]
fn a_damaged_segment_gives_no_entries_and_the_later_ones_still_do() {
    let mut log = ModelledLog::new(1, 1024, u64::MAX);
    log.fill_and_trim();
    log.disk.tamper(&log.kept_files()[5], |file| file[500] ^= 1);
    let is_served = Vec::from_iter((0..log.last().0).map(|after| log.reads(Index(after), Index(after + 1))));
    assert!(is_served[0] && is_served.contains(&false) && is_served[is_served.len() / 2..].iter().all(|&it| it));
}

#[test]
fn the_entries_that_follow_a_trim_can_be_read_although_no_earlier_segment_is_kept() {
    // A peer that has fetched the snapshot needs those entries next. Some of the trims fall on the end of a segment.
    let mut log = ModelledLog::new(1, 1024, 0);
    for _ in 0..50 {
        let trimmed = log.last();
        let append = log.append(trimmed, 200);
        log.write(&[append, Write::Trim(log.position(trimmed))]);
        assert!(log.reads(trimmed, log.last()), "the entries after {trimmed} are not served");
    }
}
