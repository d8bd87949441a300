//! Recovery of the durable log, on the simulator's disk.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use epiraft_sim::{IoFaults, MemoryDisk, Setup};
use protocol::{
    Ballot, Body, Entry, FolderId, Index, MemberId, Membership, Mode, Nonce, Position, Recovered, RequestId, Session,
    SnapshotFormat, SnapshotHeader, SyncReceipt, Term, Write,
};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use storage::{Disk, Error, Log, Opened, Options, Snapshots};

use crate::scenarios::serving;

/// The first segment that holds entries. Segment 0 stays empty, because the first entry raises the log to feature level
/// 2, which starts a new segment.
const FIRST_SEGMENT: &str = "0000000000000001.log";

fn open_as(disk: &MemoryDisk, cluster: u64, name: &str) -> Result<Opened<MemoryDisk>, Error> {
    static FOLDER_IDS: AtomicU64 = AtomicU64::new(0);
    let folder = FolderId(FOLDER_IDS.fetch_add(1, Ordering::Relaxed));
    storage::open(disk.clone(), &Options { cluster, name, segment_bytes: 512, folder, salt: 99, cache_bytes: 0 })
}

/// The state that the snapshots of these tests hold.
fn state() -> kv::Store {
    let mut state = kv::Store::default();
    state.apply(&kv::Command::put("key".into(), "value".into()).encode()).unwrap();
    state
}

/// Opens the log. If the folder holds no membership, damage is reported as an error and is not repaired.
fn open(disk: &MemoryDisk) -> Result<(Log<MemoryDisk>, Recovered), Error> {
    open_as(disk, 1, "n001").map(|opened| (opened.log, opened.recovered))
}

fn save(disk: &MemoryDisk, index: u64, term: u64) -> std::io::Result<Position> {
    let position = Position { term: Term(term), index: Index(index) };
    let head = SnapshotHeader { position, ..SnapshotHeader::default() };
    Snapshots::new(disk.clone(), 0).save((head, SnapshotFormat::Whole), |output| state().save(output), |_| false)?;
    Ok(position)
}

fn files(disk: &MemoryDisk, ending: &str) -> Vec<String> {
    disk.clone().list().unwrap().into_iter().filter(|name| name.ends_with(ending)).collect()
}

fn write(index: u64, term: u64, body: Body) -> Write {
    let receipt = SyncReceipt { term: Term(term), truncations: 0, last: Index(index) };
    Write::Entries { first: Index(index), entries: vec![Entry::new(Term(term), body)], commit: Index(0), receipt }
}

fn command(index: u64) -> Body {
    Body::Command(Session(1), RequestId(index), Bytes::from(vec![0xee; 20]))
}

fn entry(index: u64, term: u64) -> Write {
    write(index, term, if index == 1 { Body::TermStart(Nonce(7), None) } else { command(index) })
}

fn filled_with(entries: u64, entry: fn(u64) -> Write) -> (MemoryDisk, Log<MemoryDisk>) {
    let disk = MemoryDisk::default();
    let (mut log, _) = open(&disk).unwrap();
    (1..=entries).for_each(|index| log.write(&[entry(index)]).unwrap());
    while log.remove_covered_segment().unwrap() {}
    (disk, log)
}

fn filled(entries: u64) -> (MemoryDisk, Log<MemoryDisk>) {
    filled_with(entries, |index| entry(index, 1))
}

fn filled_at_level_one(entries: u64) -> (MemoryDisk, Log<MemoryDisk>) {
    filled_with(entries, |index| write(index, 1, command(index)))
}

/// The membership with which a cluster of this size starts.
fn membership(size: usize) -> Arc<Membership> {
    serving(Setup::new(1, size, Mode::Raft)).unwrap().0.membership().clone()
}

fn used(disk: &mut MemoryDisk) -> usize {
    disk.read(FIRST_SEGMENT).unwrap().iter().rposition(|&byte| byte != 0).unwrap() + 1
}

#[test]
fn replay_gives_the_last_ballot_and_the_entries_after_cuts() {
    let (disk, mut log) = filled(30);
    let ballot = Ballot { term: Term(2), vote: Some(MemberId(3)) };
    log.write(&[Write::Ballot(ballot), entry(3, 2), entry(4, 2)]).unwrap();
    let (_, recovered) = open(&disk).unwrap();
    assert_eq!(recovered.ballot, ballot);
    assert_eq!(recovered.entries.iter().map(|entry| entry.term.0).collect::<Vec<_>>(), [1, 1, 2, 2]);
}

#[test]
fn an_unsynced_tail_cut_or_zeroed_at_any_offset_is_dropped() {
    let unsynced = || {
        let (mut disk, mut log) = filled(2);
        let before = disk.read(FIRST_SEGMENT).unwrap();
        disk.fail_after(Some(1));
        log.write(&[entry(3, 1)]).unwrap_err();
        disk.fail_after(None);
        let start = disk.read(FIRST_SEGMENT).unwrap().iter().zip(before).position(|(new, old)| *new != old).unwrap();
        (start..used(&mut disk), disk)
    };
    for offset in unsynced().0 {
        for cut in [true, false] {
            let (_, disk) = unsynced();
            disk.tamper(FIRST_SEGMENT, |file| if cut { file.truncate(offset) } else { file[offset..].fill(0) });
            let Opened { mut log, recovered, torn, .. } = open_as(&disk, 1, "n001").unwrap();
            assert_eq!(recovered.entries.len(), 2, "torn at {offset}");
            assert_eq!(torn > 0, offset > unsynced().0.start, "torn at {offset}");
            log.write(&[entry(3, 2)]).unwrap();
            assert_eq!(open(&disk).unwrap().1.entries[2].term, Term(2));
        }
    }
}

#[test]
fn power_loss_at_any_change_keeps_every_synced_write() {
    for (changes, seed) in (0..120).flat_map(|changes| (0..8).map(move |seed| (changes, seed))) {
        let disk = MemoryDisk::default();
        disk.fail_after(Some(changes));
        let synced = open(&disk)
            .map_or(0, |(mut log, _)| (1..).take_while(|&index| log.write(&[entry(index, 1)]).is_ok()).count());
        disk.fail_after(None);
        disk.lose_power(&mut SmallRng::seed_from_u64(seed));
        let found = open(&disk).unwrap().1.entries.len();
        assert!((synced..=synced + 1).contains(&found), "{found} entries found of {synced}");
    }
}

#[test]
fn segments_of_large_batches_survive_power_loss() {
    let large = |index| {
        let mut write = entry(index, 1);
        let Write::Entries { entries, .. } = &mut write else { unreachable!() };
        entries[0].body = Body::Command(Session(1), RequestId(index), Bytes::from(vec![0xee; 300 << 10]));
        write
    };
    for changes in 0..30 {
        let (disk, mut log) = filled(1);
        disk.fail_after(Some(changes));
        let synced = 1 + (2..).take_while(|&index| log.write(&[large(index)]).is_ok()).count();
        disk.fail_after(None);
        disk.lose_power(&mut SmallRng::seed_from_u64(changes as u64));
        let found = open(&disk).unwrap().1.entries.len();
        assert!((synced..=synced + 1).contains(&found), "{found} entries found of {synced}");
    }
}

#[test]
fn a_flipped_bit_never_loses_an_entry_silently() {
    let mut noticed = 0;
    for offset in 0..used(&mut filled(3).0) {
        let (disk, _) = filled(3);
        disk.tamper(FIRST_SEGMENT, |file| file[offset] ^= 0x10);
        match open(&disk) {
            Ok((_, recovered)) => assert_eq!(recovered, open(&filled(3).0).unwrap().1, "flipped at {offset}"),
            Err(Error::BeyondRepair(_)) => noticed += 1,
            Err(other) => panic!("{other}"),
        }
    }
    assert!(noticed > 3 * 40);
}

#[test]
fn a_missing_file_is_noticed() {
    let trimmed = || {
        let (disk, mut log) = filled(40);
        log.write(&[Write::Trim(save(&disk, 15, 1).unwrap())]).unwrap();
        while log.remove_covered_segment().unwrap() {}
        disk
    };
    assert!(files(&trimmed(), ".log").len() >= 3 && !files(&trimmed(), ".log").contains(&FIRST_SEGMENT.to_owned()));
    for name in files(&trimmed(), "") {
        let mut disk = trimmed();
        disk.remove(&name).unwrap();
        assert!(open(&disk).err().is_some_and(|error| error.to_string().contains("missing")), "without {name}");
    }
}

#[test]
fn power_loss_at_any_step_of_a_snapshot_and_its_trim_loses_nothing() {
    for (changes, seed) in (0..25).flat_map(|changes| (0..6).map(move |seed| (changes, seed))) {
        let (disk, mut log) = filled(30);
        disk.fail_after(Some(changes));
        let finished = save(&disk, 25, 1).and_then(|position| log.write(&[Write::Trim(position)])).is_ok();
        while finished && log.remove_covered_segment().unwrap_or(false) {}
        disk.fail_after(None);
        disk.lose_power(&mut SmallRng::seed_from_u64(seed));
        let (_, recovered) = open(&disk).unwrap();
        assert_eq!(recovered.base().index.plus(recovered.entries.len()), Index(30));
        assert!(!finished || recovered.base().index == Index(25));
    }
}

#[test]
fn a_snapshot_from_beyond_the_log_replaces_it() {
    for (index, term) in [(20, 1), (3, 2)] {
        let (disk, _) = filled(5);
        let position = save(&disk, index, term).unwrap();
        let (mut log, recovered) = open(&disk).unwrap();
        assert_eq!((recovered.base(), recovered.entries.len(), recovered.commit), (position, 0, position.index));
        log.write(&[entry(index + 1, 2)]).unwrap();
        assert_eq!(open(&disk).unwrap().1.entries.len(), 1);
    }
}

#[test]
fn any_flipped_bit_of_a_snapshot_is_noticed() {
    let (mut disk, _) = filled(3);
    save(&disk, 2, 1).unwrap();
    let name = files(&disk, ".snap").remove(0);
    assert_eq!(open_as(&disk, 1, "n001").unwrap().state.unwrap(), state());
    for bit in 0..disk.read(&name).unwrap().len() * 8 {
        disk.tamper(&name, |file| file[bit / 8] ^= 1 << (bit % 8));
        assert!(matches!(open(&disk), Err(Error::BeyondRepair(_))), "bit {bit}");
        disk.tamper(&name, |file| file[bit / 8] ^= 1 << (bit % 8));
    }
}

#[test]
fn damage_brings_a_new_folder_id_at_whatever_step_the_power_fails() {
    let members = membership(3);
    for changes in 0..40 {
        let (disk, mut log) = filled(20);
        log.write(&[Write::Membership(members.clone())]).unwrap();
        let old = open_as(&disk, 1, "n001").unwrap().folder;
        disk.tamper(FIRST_SEGMENT, |file| file[80] ^= 1);
        let segments = files(&disk, ".log").len();
        disk.fail_after(Some(changes));
        drop(open_as(&disk, 1, "n001"));
        disk.fail_after(None);
        disk.lose_power(&mut SmallRng::seed_from_u64(changes as u64));
        let opened = open_as(&disk, 1, "n001").unwrap();
        assert!(
            opened.rejoining
                && opened.folder != old
                && opened.recovered == Recovered { membership: Some(members.clone()), ..Recovered::default() }
        );
        assert!(files(&disk, ".log").iter().filter(|name| name.starts_with("damaged-")).count() >= segments);
    }
}

#[test]
fn a_full_disk_refuses_the_write_and_takes_it_later() {
    let (disk, mut log) = filled(1);
    disk.set_full(true);
    let refused = (2..).find(|&index| log.write(&[entry(index, 1)]).is_err()).unwrap();
    assert_eq!(log.write(&[entry(refused, 1)]).unwrap_err().kind(), std::io::ErrorKind::StorageFull);
    assert!(save(&disk, 1, 1).is_err() && files(&disk, "saving").is_empty());
    disk.set_full(false);
    log.write(&[entry(refused, 1)]).unwrap();
    assert_eq!(open(&disk).unwrap().1.entries.len() as u64, refused);
}

#[test]
fn a_synced_batch_succeeds_even_if_the_disk_is_too_full_for_its_sync_marker() {
    for failure in [std::io::ErrorKind::StorageFull, std::io::ErrorKind::QuotaExceeded] {
        let (disk, mut log) = filled(1);
        // A copy-on-write file system needs free space even to overwrite. Let the batch and its sync succeed, and fail
        // the sync marker.
        disk.fail_with(failure);
        disk.fail_after(Some(2));
        log.write(&[entry(2, 1)]).unwrap();
        assert!(storage::is_full(&log.write(&[entry(3, 1)]).unwrap_err()));
        disk.fail_after(None);
        log.write(&[entry(3, 1)]).unwrap();
        assert_eq!(open(&disk).unwrap().1.entries.len(), 3);
    }
}

#[test]
fn each_copy_of_a_restored_folder_has_a_folder_id_of_its_own() {
    let options =
        Options { cluster: 1, name: "n001", segment_bytes: 512, folder: FolderId(u64::MAX), salt: 9, cache_bytes: 0 };
    let [first, second] = [(); 2].map(|()| {
        let disk = MemoryDisk::default();
        storage::restore(disk.clone(), &options, &state(), &mut |_| {}).unwrap();
        [(); 2].map(|()| open_as(&disk, 1, "n001").unwrap().folder)
    });
    assert!(first[0] != second[0] && first[0] == first[1], "{first:?} and {second:?}");
}

#[test]
fn a_folder_that_is_foreign_newer_or_beyond_repair_is_refused_untouched() {
    let (disk, _) = filled(2);
    disk.fail_after(Some(0));
    assert!(matches!(open_as(&disk, 2, "n001"), Err(Error::OtherCluster { found: 1, expected: 2 })));
    assert!(matches!(open_as(&disk, 1, "n2"), Err(Error::OtherMember { .. })));
    disk.tamper(FIRST_SEGMENT, |file| file[80] ^= 1);
    assert!(matches!(open_as(&disk, 1, "n001"), Err(Error::BeyondRepair(_))));
    disk.tamper("identity", |file| {
        file[8] = 3;
        let (content, checksum) = file.split_last_chunk_mut::<4>().unwrap();
        *checksum = crc32fast::hash(content).to_le_bytes();
    });
    assert!(matches!(open_as(&disk, 1, "n001"), Err(Error::NewerFormat { found: 3, .. })));
}

#[test]
fn any_lost_block_or_end_of_a_log_that_held_a_synced_batch_is_damage() {
    let whole = open(&filled(20).0).unwrap().1;
    let mut noticed = 0;
    for name in files(&filled(20).0, ".log") {
        for (offset, block) in (0..600).step_by(4).flat_map(|offset| [64, 256, 0].map(|block| (offset, block))) {
            let (disk, _) = filled(20);
            disk.tamper(&name, |file| match block {
                0 => file.truncate(offset),
                _ => file.chunks_mut(block).skip(offset / block).take(1).for_each(|lost| lost.fill(0)),
            });
            match open(&disk) {
                Ok((_, recovered)) => assert_eq!(recovered, whole, "{name}: {block} bytes at {offset}"),
                Err(Error::BeyondRepair(_)) => noticed += 1,
                Err(other) => panic!("{other}"),
            }
        }
    }
    assert!(noticed > 500);
}

#[test]
fn after_a_loss_of_power_only_the_last_batch_can_pass_for_torn() {
    for (offset, seed) in (0..300).flat_map(|offset| (0..4).map(move |seed| (offset, seed))) {
        let (disk, _) = filled(4);
        disk.lose_power(&mut SmallRng::seed_from_u64(seed));
        disk.tamper(FIRST_SEGMENT, |file| file.truncate(offset));
        assert!(open(&disk).map_or(true, |(_, recovered)| recovered.entries.len() >= 3), "cut at {offset}");
    }
}

#[test]
fn a_put_costs_one_write_one_sync_and_its_sync_marker() {
    let (disk, mut log) = filled(1);
    disk.fail_after(Some(3));
    log.write(&[entry(2, 1)]).unwrap();
    disk.fail_after(Some(1));
    log.write(&[Write::Commit(Index(2))]).unwrap();
    disk.fail_after(None);
    assert_eq!(open(&disk).unwrap().1.commit, Index(2));
}

#[test]
fn what_a_failed_sync_left_in_the_cache_is_written_again_before_more_is_built_on_it() {
    // Vary the number of entries, so that some of the failures happen at the end of a segment.
    for (fill, entries) in [filled, filled_at_level_one].into_iter().flat_map(|fill| (1..20).map(move |it| (fill, it)))
    {
        for spared in 0..3 {
            let (disk, mut log) = fill(entries);
            disk.fail_sync_after(spared);
            let failed = (entries + 1..).find(|&index| log.write(&[entry(index, 1)]).is_err()).unwrap();
            let (mut log, recovered) = open(&disk).unwrap();
            let next = recovered.entries.len() as u64 + 1;
            assert!(next >= failed);
            log.write(&[entry(next, 1)]).unwrap();
            disk.lose_power(&mut SmallRng::seed_from_u64(entries));
            assert_eq!(open(&disk).unwrap().1.entries.len() as u64, next);
        }
    }
}

#[test]
fn files_are_set_aside_only_if_the_membership_in_them_can_spare_the_member() {
    let (one, three) = (membership(1), membership(3));
    for (saved, logged, replaceable) in [
        (Some(&three), None, true),
        (None, Some(&three), true),
        (Some(&one), None, false),
        (None, Some(&one), false),
        (Some(&three), Some(&one), false),
        (None, None, false),
    ] {
        let (disk, mut log) = filled(2);
        let entry = logged.map(|members| write(3, 1, Body::Members(None, Ok(members.clone()))));
        log.write(&Vec::from_iter(entry.into_iter().chain(saved.cloned().map(Write::Membership)))).unwrap();
        disk.tamper(FIRST_SEGMENT, |file| file[80] ^= 1);
        let before = files(&disk, "");
        assert_eq!(open_as(&disk, 1, "n001").is_ok(), replaceable, "{saved:?} and {logged:?}");
        assert_eq!(files(&disk, "") != before, replaceable);
    }
}

#[test]
fn failed_calls_never_make_an_intact_folder_count_as_damaged() {
    let members = membership(3);
    for seed in 0..300 {
        let (disk, mut log) = filled(30);
        log.write(&[Write::Membership(members.clone()), Write::Trim(save(&disk, 15, 1).unwrap())]).unwrap();
        let before = open_as(&disk, 1, "n001").unwrap();
        disk.set_faults(IoFaults { reads: 0.05, writes: 0.2, syncs: 0.2 }, seed);
        let after = loop {
            match open_as(&disk, 1, "n001") {
                Ok(opened) => break opened,
                Err(error) => assert!(error.is_transient(), "seed {seed}: {error}"),
            }
        };
        assert_eq!((after.folder, after.recovered), (before.folder, before.recovered), "seed {seed}");
    }
}

#[test]
fn a_failed_read_does_not_change_whether_a_damaged_folder_is_given_up() {
    let (one, three) = (membership(1), membership(3));
    for (logged, seed) in [&one, &three].into_iter().flat_map(|logged| (0..100).map(move |seed| (logged, seed))) {
        let (disk, mut log) = filled(2);
        log.write(&[write(3, 1, Body::Members(None, Ok(logged.clone()))), Write::Membership(three.clone())]).unwrap();
        disk.tamper(FIRST_SEGMENT, |file| file[80] ^= 1);
        disk.set_faults(IoFaults { reads: 0.1, ..IoFaults::default() }, seed);
        let mut attempts = std::iter::repeat_with(|| open_as(&disk, 1, "n001"));
        match attempts.find(|attempt| !attempt.as_ref().is_err_and(Error::is_transient)).unwrap() {
            Ok(opened) => assert_eq!((logged, opened.recovered.membership), (&three, Some(three.clone()))),
            Err(error) => assert!(logged == &one && matches!(error, Error::BeyondRepair(_)), "seed {seed}: {error}"),
        }
    }
}

#[test]
fn a_folder_keeps_the_first_formats_until_the_level_rises() {
    let (mut disk, mut log) = filled_at_level_one(30);
    log.write(&[Write::Trim(save(&disk, 2, 1).unwrap())]).unwrap();
    let mut formats = || BTreeSet::from_iter(disk.list().unwrap().iter().map(|name| disk.read(name).unwrap()[8]));
    assert_eq!(formats(), [1].into());
    log.write(&[write(31, 1, Body::TermStart(Nonce(1), None))]).unwrap();
    assert_eq!(formats(), [1, 2].into());
    assert_eq!(disk.read("identity").unwrap()[8], 2);
    assert_eq!(open(&disk).unwrap().1.entries.len(), 29);
}
