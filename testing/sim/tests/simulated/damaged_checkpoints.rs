//! Damage to value files and manifests. It must be reported or repaired, and must never give a wrong byte.

use epiraft_sim::MemoryDisk;
use kv::{Command, KeyRange, Put, ValueError, Wait};
use protocol::message::Chunk;
use protocol::{SnapshotFormat, SnapshotOutcome};
use storage::{Disk, Error};

use crate::saved_store::{SavedStore, assert_same, give_newer_state, key};

const BLOCK_BYTES: usize = 64;

#[derive(Clone, Copy, Debug)]
enum Damage {
    FlippedBit(usize),
    LostBlock(usize),
    Cut(usize),
    Missing,
}

impl Damage {
    fn strike(self, disk: &MemoryDisk, name: &str) {
        match self {
            Self::FlippedBit(offset) => disk.tamper(name, |file| file[offset] ^= 1 << (offset % 8)),
            Self::LostBlock(offset) => {
                disk.tamper(name, |file| file[offset..].iter_mut().take(BLOCK_BYTES).for_each(|byte| *byte = 0))
            }
            Self::Cut(length) => disk.tamper(name, |file| file.truncate(length)),
            Self::Missing => disk.clone().remove(name).unwrap(),
        }
    }
}

/// Returns a store with a few value files that have live and dead rows. It has been restarted, so that its log names
/// the snapshot, as a log that has been trimmed does.
fn stored() -> SavedStore {
    let mut saved = SavedStore::new(1);
    for _ in 0..2 {
        saved.churn(15);
        saved.free_history();
        saved.churn(5);
        saved.checkpoint();
    }
    saved.reopened()
}

/// Lists damage to each file with this ending: every lost block, and a flipped bit and a cut at every `stride` bytes.
fn damages(saved: &SavedStore, ending: &str, stride: usize) -> Vec<(String, Damage)> {
    let of_file = |name: String| {
        let length = saved.disk.content(&name).unwrap().len();
        let small = (0..length).rev().step_by(stride).flat_map(|at| [Damage::FlippedBit(at), Damage::Cut(at)]);
        let all = small.chain((0..length).step_by(BLOCK_BYTES).map(Damage::LostBlock)).chain([Damage::Missing]);
        all.map(move |damage| (name.clone(), damage))
    };
    saved.files(ending).into_iter().flat_map(of_file).collect()
}

#[test]
fn any_damage_is_reported_at_the_start_or_fails_the_read() {
    let (mut saved, mut reported, mut failed_reads) = (stored(), 0, 0);
    for (name, damage) in [damages(&saved, ".values", 1), damages(&saved, ".snap", 1)].concat() {
        let disk = saved.disk.image(&mut saved.random);
        damage.strike(&disk, &name);
        let opened = match SavedStore::open(&disk) {
            Err(Error::BeyondRepair(cause)) if matches!(*cause, Error::Damaged { .. }) => {
                reported += 1;
                continue;
            }
            other => other.unwrap_or_else(|error| panic!("{damage:?} in {name}: {error}")),
        };
        assert_eq!(opened.store.hash(), saved.reference.hash(), "{damage:?} in {name}");
        assert_eq!(opened.store.all_records().count(), saved.reference.all_records().count());
        for (record, right) in opened.store.all_records().zip(saved.reference.all_records()) {
            match record.to_key_value() {
                Err(ValueError::Damaged { .. }) if opened.values.failed().contains(record) => failed_reads += 1,
                read => assert_eq!(read, right.to_key_value(), "{damage:?} in {name}"),
            }
        }
    }
    assert!(reported > 1000 && failed_reads > 1000, "{reported} reports and {failed_reads} failed reads");
}

#[test]
fn the_scrub_and_a_peers_values_make_up_for_any_damage_to_a_value_file_of_a_running_member() {
    let (mut original, mut repaired) = (stored(), 0);
    for (name, damage) in damages(&original, ".values", 29) {
        let mut saved = original.reopened();
        saved.checkpoint();
        assert!(saved.files(".values").contains(&name));
        damage.strike(&saved.disk, &name);
        repaired += (0..15).map(|_| saved.maintain()).sum::<usize>();
        assert_same(&saved.store, &saved.reference);
        saved.assert_tidy();
        let reopened = SavedStore::open(&saved.disk).unwrap_or_else(|error| panic!("{damage:?} in {name}: {error}"));
        assert_same(&reopened.store, &saved.reference);
    }
    assert!(repaired > 100);
}

#[test]
fn a_receiver_installs_no_damaged_value() {
    let (mut original, mut refused) = (stored(), 0);
    let in_place = |(_, damage): &(_, Damage)| matches!(damage, Damage::FlippedBit(_) | Damage::LostBlock(_));
    for (name, damage) in damages(&original, ".values", 7).into_iter().filter(in_place) {
        let (mut source, mut receiver) = (original.reopened(), SavedStore::new(2));
        damage.strike(&source.disk, &name);
        match receiver.download(&mut source, usize::MAX).0 {
            // The damage has hit only values that are dead.
            SnapshotOutcome::Received(_) => drop(receiver.reopened()),
            SnapshotOutcome::NotReceived { is_corrupt: true } => {
                refused += 1;
                assert!(receiver.files(".snap").is_empty() && receiver.files(".values").is_empty());
            }
            other => panic!("{damage:?} in {name}: {other:?}"),
        }
    }
    assert!(refused > 100);
}

#[test]
fn a_receiver_does_not_take_a_newer_file_format_for_damage() {
    let saved = stored();
    let mut file = saved.disk.content(&saved.files(".snap")[0]).unwrap();
    file[8] = 4;
    let checksum = crc32fast::hash(&file[..12]);
    file[12..16].copy_from_slice(&checksum.to_le_bytes());
    for (manifest, data) in [(1, [&(file.len() as u64).to_le_bytes(), &file[..]].concat()), (0, file)] {
        let chunk = Chunk { size: data.len() as u64, data: data.into(), manifest, ..Chunk::default() };
        assert!(matches!(SavedStore::new(2).receive(chunk), SnapshotOutcome::NotReceived { is_corrupt: false }));
    }
}

#[test]
fn a_start_does_not_take_a_newer_state_for_damage() {
    for format in [SnapshotFormat::Whole, SnapshotFormat::Checkpoint] {
        let mut saved = stored();
        saved.save(format).unwrap();
        saved.disk.tamper(&saved.files(".snap")[0], give_newer_state);
        let error = SavedStore::open(&saved.disk).err();
        assert!(matches!(error, Some(Error::Unreadable { .. })), "{format:?}: {error:?}");
    }
}

/// Flips a bit of the copy on disk of a key's value, and returns the name of its file.
fn damage_value(saved: &SavedStore, number: usize) -> String {
    let address = saved.store.get(&key(number)).unwrap().address().unwrap();
    let name = format!("{:016x}.values", address.file.id);
    Damage::FlippedBit(address.offset as usize).strike(&saved.disk, &name);
    name
}

#[test]
fn a_file_leaves_the_disk_once_its_damaged_value_is_repaired() {
    let mut saved = SavedStore::new(1);
    (0..10).for_each(|number| drop(saved.put(number, 200)));
    saved.checkpoint();
    let name = damage_value(&saved, 3);
    assert_eq!((0..4).map(|_| saved.maintain()).sum::<usize>(), 1);
    assert!(!saved.files(".values").contains(&name));
    saved.reopened();
}

#[test]
fn a_value_that_nobody_can_repair_does_not_get_healthy_files_rewritten() {
    let mut saved = SavedStore::new(1);
    (0..19).for_each(|number| drop(saved.put(number, 150)));
    saved.checkpoint();
    damage_value(&saved, 0);
    saved.delete(KeyRange { start: key(1), end: key(19) });
    saved.put(20, 500);
    saved.free_history();
    saved.checkpoint();
    for _ in 0..30 {
        saved.now += 1;
        assert_eq!(saved.checkpoint().merged_bytes, 0);
    }
}

#[test]
fn a_put_that_keeps_a_cached_value_does_not_rely_on_its_damaged_copy() {
    let mut saved = SavedStore::new(1);
    saved.put(0, 200);
    saved.checkpoint();
    saved.store.get(&key(0)).unwrap().value(Wait::ForDisk).unwrap();
    damage_value(&saved, 0);
    saved.apply(&Command::Put(Put { key: key(0), keep_value: true, ..Put::default() }));
    saved.free_history();
    saved.checkpoint();
    saved.reopened();
}

#[test]
fn a_kept_value_stays_on_disk_and_its_damage_stops_no_checkpoint() {
    let mut saved = SavedStore::new(1);
    saved.put(0, 200);
    saved.checkpoint();
    saved.apply(&Command::Put(Put { key: key(0), keep_value: true, ..Put::default() }));
    assert_eq!(saved.store.get(&key(0)).unwrap().value_in_memory(), None);
    damage_value(&saved, 0);
    saved.checkpoint();
    assert!(matches!(saved.store.get(&key(0)).unwrap().to_key_value(), Err(ValueError::Damaged { .. })));
    assert_eq!((0..4).map(|_| saved.maintain()).sum::<usize>(), 2);
    saved.reopened();
}

#[test]
fn the_scrub_replaces_a_damaged_manifest_and_a_file_that_has_taken_a_value_files_name() {
    for damage in [Some(Damage::FlippedBit(30)), Some(Damage::Missing), None] {
        let mut saved = SavedStore::new(1);
        saved.put(0, 200);
        saved.checkpoint();
        match damage {
            Some(damage) => damage.strike(&saved.disk, &saved.files(".snap")[0]),
            None => saved.disk.clone().write_whole(&saved.files(".values")[0], b"another file").unwrap(),
        }
        saved.maintain();
        saved.reopened();
    }
}
