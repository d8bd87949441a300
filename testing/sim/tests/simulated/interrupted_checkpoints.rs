//! Faults at every step of a checkpoint, a merge, the migration from a whole snapshot, and the receiving of a transfer.

use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind};

use epiraft_sim::IoFaults;
use kv::KeyRange;
use protocol::{Index, SnapshotFormat, SnapshotOutcome};
use storage::Disk;

use crate::saved_store::{SavedStore, assert_same, key};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    PowerCut,
    Kill,
    /// The process survives this fault and those below.
    FullDisk,
    FailedCalls,
    /// One sync fails, and the data that it should have written never reaches the disk.
    FailedSync,
    /// Single calls fail at random, including reads.
    RandomCalls,
}

/// Lets `fault` strike after `step` changes or syncs. Random faults take `step` as their seed.
fn arm(saved: &SavedStore, fault: Fault, step: usize) {
    match fault {
        Fault::FailedSync => saved.disk.fail_sync_after(step),
        Fault::RandomCalls => saved.disk.set_faults(IoFaults { reads: 0.03, writes: 0.03, syncs: 0.03 }, step as u64),
        _ => saved.disk.fail_after(Some(step)),
    }
    if fault == Fault::FullDisk {
        saved.disk.fail_with(ErrorKind::StorageFull);
    }
}

/// Runs `work`, which returns whether it has succeeded, on a store from `prepare`, once for each fault at each change.
/// The folder must then open with the old or the new state, and more of the same work must make up for the failure.
fn survives_every_fault(prepare: impl Fn() -> SavedStore, mut work: impl FnMut(&mut SavedStore) -> bool) {
    let mut finished = prepare();
    let old = SavedStore::open(&finished.disk.image(&mut finished.random)).unwrap().store;
    assert!(work(&mut finished));
    let new = finished.reference;
    // The old state is loaded again, so that it shares no record with a folder.
    let mut image = Vec::new();
    old.save(&mut image).unwrap();
    let old = kv::Store::load(&mut &image[..]).unwrap();
    assert!(old != new);
    let has_changes_left = |changes: &usize| {
        let mut saved = prepare();
        saved.disk.fail_after(Some(*changes));
        work(&mut saved) && saved.disk.remove("no such file").is_ok()
    };
    let changes = (0..).find(has_changes_left).unwrap();
    assert!(changes > 15, "the work makes only {changes} changes");

    use Fault::*;
    // What a power cut keeps is random, so that fault is tried several times.
    for (fault, round) in
        [PowerCut, PowerCut, PowerCut, Kill, FullDisk, FailedCalls, FailedSync, RandomCalls].into_iter().zip(0..)
    {
        for step in 0..changes {
            let trial = AssertUnwindSafe(|| {
                let mut saved = prepare();
                arm(&saved, fault, step);
                let is_done = work(&mut saved);
                saved.disk.fail_after(None);
                saved.disk.mend();
                saved.random = rand::SeedableRng::seed_from_u64(round << 32 | step as u64);
                let disk = if fault == Kill { saved.disk.clone() } else { saved.disk.image(&mut saved.random) };
                let mut reopened = SavedStore::open(&disk).unwrap();
                reopened.reference = if is_done || reopened.store != old { new.clone() } else { old.clone() };
                assert_same(&reopened.store, &reopened.reference);

                let mut saved = if matches!(fault, PowerCut | Kill) { reopened } else { saved };
                assert_same(&saved.store, &saved.reference);
                saved.churn(10);
                assert!(work(&mut saved));
                saved.reopened();
                saved.checkpoint();
                saved.assert_tidy();
                saved.reopened();
            });
            catch_unwind(trial).unwrap_or_else(|_| panic!("{fault:?} at step {step} of {changes}, in round {round}"));
        }
    }
}

fn checkpoint(saved: &mut SavedStore) -> bool {
    saved.save(SnapshotFormat::Checkpoint).is_ok()
}

/// Returns a store that has a snapshot in `format`, and further changes that fill more than one value file.
fn changed_since(format: SnapshotFormat, seed: u64) -> SavedStore {
    let mut saved = SavedStore::new(seed);
    saved.churn(40);
    saved.save(format).unwrap();
    saved.churn(30);
    (30..40).for_each(|number| drop(saved.put(number, 700)));
    saved
}

#[test]
fn a_checkpoint_survives_a_fault_at_any_change() {
    survives_every_fault(|| changed_since(SnapshotFormat::Checkpoint, 1), checkpoint);
}

#[test]
fn a_merge_survives_a_fault_at_any_change() {
    let prepare = || {
        let mut saved = SavedStore::new(2);
        (0..48).for_each(|number| drop(saved.put(number, 300)));
        saved.checkpoint();
        (0..12).for_each(|four| saved.delete(KeyRange { start: key(four * 4 + 1), end: key(four * 4 + 4) }));
        saved.free_history();
        saved
    };
    assert!(prepare().checkpoint().merged_bytes > 2000);
    survives_every_fault(prepare, checkpoint);
}

#[test]
fn the_migration_from_a_whole_snapshot_survives_a_fault_at_any_change() {
    survives_every_fault(|| changed_since(SnapshotFormat::Whole, 3), checkpoint);
}

#[test]
fn receiving_a_checkpoint_survives_a_fault_at_any_change() {
    let mut source = changed_since(SnapshotFormat::Checkpoint, 4);
    source.index = Index(100);
    source.checkpoint();
    for own_format in [SnapshotFormat::Checkpoint, SnapshotFormat::Whole] {
        survives_every_fault(
            || changed_since(own_format, 5),
            |saved| match saved.download(&mut source, usize::MAX).0 {
                SnapshotOutcome::Received(_) => true,
                SnapshotOutcome::NotReceived { is_corrupt: false } => false,
                other => panic!("a fault of the receiver's disk gives {other:?}"),
            },
        );
    }
}

#[test]
fn a_checkpoint_or_a_download_that_meets_a_full_disk_takes_no_space_from_the_log() {
    let (mut saved, mut source) = (changed_since(SnapshotFormat::Checkpoint, 1), SavedStore::new(2));
    (0..50).for_each(|number| drop(source.put(number, 300)));
    source.checkpoint();
    let names = saved.disk.names();
    saved.download(&mut source, 6);
    assert_ne!(saved.disk.names(), names);
    saved.disk.set_full(true);
    assert!(matches!(saved.download(&mut source, usize::MAX).0, SnapshotOutcome::NotReceived { is_corrupt: false }));
    assert!(saved.save(SnapshotFormat::Checkpoint).is_err_and(|error| storage::is_full(&error)));
    assert_eq!(saved.disk.names(), names);
}
