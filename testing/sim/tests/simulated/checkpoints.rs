//! What checkpoints and merges write, keep and free on a disk that works.

use kv::{KeyRange, Wait};
use protocol::{Index, SnapshotFormat, SnapshotOutcome};
use rand::RngExt;

use crate::saved_store::{CACHE_BYTES, LAYOUT, SavedStore, assert_same, key};

const DAY: u64 = 24 * 3600;

/// Returns a store with a checkpoint of `keys` values of 300 bytes.
fn filled(keys: usize) -> SavedStore {
    let mut saved = SavedStore::new(1);
    (0..keys).for_each(|number| drop(saved.put(number, 300)));
    saved.checkpoint();
    saved
}

#[test]
fn a_random_history_with_checkpoints_and_merges_reopens_equal() {
    for seed in 0..20 {
        let (mut saved, mut merged_bytes) = (SavedStore::new(seed), 0);
        for _ in 0..40 {
            let commands = saved.random.random_range(0..40);
            saved.churn(commands);
            // A folder goes back to a whole snapshot if it is restored into a cluster at a lower feature level.
            let format =
                if saved.random.random_bool(0.05) { SnapshotFormat::Whole } else { SnapshotFormat::Checkpoint };
            merged_bytes += saved.save(format).unwrap().merged_bytes;
            assert_same(&saved.store, &saved.reference);
            saved.assert_tidy();
            let reopened = saved.reopened();
            if saved.random.random_bool(0.2) {
                saved = reopened;
            }
        }
        assert!(merged_bytes > 0, "seed {seed} merges nothing");
    }
}

#[test]
fn a_checkpoint_writes_only_what_has_changed_even_after_a_restart_or_a_transfer() {
    let (mut first, mut receiver) = (filled(200), SavedStore::new(2));
    receiver.download(&mut first, usize::MAX);
    for mut saved in [first.reopened(), receiver, first] {
        let (files, bytes) = (saved.files(".values"), saved.value_bytes());
        saved.put(7, 300);
        let (written, record_bytes) = (saved.checkpoint(), saved.store.get(&key(7)).unwrap().file_size());
        assert_eq!((written.new_bytes, written.merged_bytes), (record_bytes, 0));
        assert!(saved.value_bytes() - bytes < record_bytes + 32 && written.snapshot.size < bytes / 50);
        assert!(files.iter().all(|file| saved.files(".values").contains(file)));
        assert_eq!(saved.checkpoint().new_bytes, 0);
    }
}

#[test]
fn a_value_that_is_freed_before_its_checkpoint_is_never_written() {
    let mut saved = filled(10);
    (0..50).for_each(|_| drop(saved.put(0, 300)));
    saved.free_history();
    assert!(saved.checkpoint().new_bytes < 2 * 300);
    saved.reopened();
}

#[test]
fn space_and_writes_stay_within_their_bounds_under_random_overwrites_and_deletes_free_the_space() {
    let (mut saved, mut new_bytes, mut merged_bytes) = (filled(400), 0, 0);
    for round in 0..150 {
        for _ in 0..20 {
            let number = saved.random.random_range(0..400);
            saved.put(number, 300);
        }
        saved.free_history();
        let written = saved.checkpoint();
        (new_bytes, merged_bytes) = (new_bytes + written.new_bytes, merged_bytes + written.merged_bytes);
        let (used, live) = (saved.value_bytes(), saved.live_bytes());
        assert!(used <= 2 * live, "round {round}: {used} bytes of files hold {live} live bytes");
    }
    // With the log, the target of 2.5 bytes written for each byte put leaves a half for merges.
    assert!((1..=new_bytes / 2).contains(&merged_bytes), "{merged_bytes} bytes merged for {new_bytes} new ones");

    // Every tenth key stays, so that the files do not die whole. No write follows, so the saver must act by itself.
    (0..40).for_each(|tens| saved.delete(KeyRange { start: key(tens * 10 + 1), end: key(tens * 10 + 10) }));
    saved.free_history();
    (0..30).for_each(|_| _ = saved.maintain());
    assert!(saved.value_bytes() <= 2 * saved.live_bytes() && saved.live_bytes() < 41 * 400);
    saved.reopened();
}

#[test]
fn tiny_checkpoints_leave_a_bounded_number_of_files() {
    let mut saved = SavedStore::new(1);
    for number in 0..600 {
        saved.put(number, 10);
        saved.checkpoint();
        let files = saved.files(".values").len() as u64;
        assert!(files <= LAYOUT.most_files(saved.live_bytes()) + 1, "{files} files after {number} checkpoints");
    }
    assert!(saved.files(".values").len() < 150);
    saved.reopened();
}

#[test]
fn a_deleted_value_is_gone_from_every_file_after_a_day_despite_restarts() {
    for (length, restarts) in [(300, false), (300, true), (40, true)] {
        let mut saved = SavedStore::new(1);
        let secret = saved.put(0, length);
        (1..100).for_each(|number| drop(saved.put(number, 300)));
        saved.checkpoint();
        let is_on_disk = |saved: &SavedStore| {
            let mut files = saved.disk.names().into_iter().map(|name| saved.disk.content(&name).unwrap());
            files.any(|file| file.windows(length).any(|bytes| bytes == secret))
        };
        saved.delete(KeyRange::single(key(0)));
        saved.free_history();
        saved.checkpoint();
        for _ in 0..4 {
            assert!(is_on_disk(&saved), "a file that is mostly live is rewritten early");
            if restarts {
                saved = saved.reopened();
                saved.checkpoint();
            }
            saved.now += DAY / 4;
            saved.maintain();
        }
        assert!(!is_on_disk(&saved));
        saved.reopened();
    }
}

#[test]
fn an_old_clone_reads_its_values_after_their_files_are_gone() {
    let mut saved = filled(60);
    let (clone, reference, files) = (saved.store.clone(), saved.reference.clone(), saved.files(".values"));
    // A merge moves the values that stay, and the clone alone holds the others.
    (0..60).filter(|number| number % 6 != 0).for_each(|number| saved.delete(KeyRange::single(key(number))));
    saved.free_history();
    assert!(saved.checkpoint().merged_bytes > 0);
    saved.now += DAY;
    (0..5).for_each(|_| _ = saved.maintain());
    assert!(files.iter().all(|file| !saved.files(".values").contains(file)));
    assert_same(&clone, &reference);
}

#[test]
fn the_values_in_memory_stay_within_the_limit_of_the_cache() {
    let mut saved = filled(200);
    saved.put(200, CACHE_BYTES);
    saved.checkpoint();
    let in_memory = |saved: &SavedStore| -> usize {
        saved.store.all_records().filter_map(|record| record.value_in_memory()).map(|value| value.len()).sum()
    };
    assert_same(&saved.store, &saved.reference);
    assert_eq!(in_memory(&saved), 0, "a checkpoint or a scan has left values in memory");
    for _ in 0..1000 {
        let key = key(saved.random.random_range(0..=200));
        let value = saved.store.get(&key).unwrap().value(Wait::ForDisk).ok();
        assert_eq!(value, saved.reference.get(&key).unwrap().value_in_memory());
        assert!(in_memory(&saved) as u64 <= saved.values.cached_bytes());
        assert!(saved.values.cached_bytes() <= CACHE_BYTES as u64);
    }
    assert!(in_memory(&saved) > CACHE_BYTES / 2);
}

#[test]
fn a_download_that_starts_again_from_a_newer_checkpoint_skips_the_files_that_have_arrived() {
    let (mut source, mut receiver) = (filled(200), SavedStore::new(2));
    let (_, whole) = SavedStore::new(3).download(&mut source, usize::MAX);
    receiver.download(&mut source, whole * 3 / 4);
    source.put(0, 300);
    source.checkpoint();
    let (outcome, chunks) = receiver.download(&mut source, usize::MAX);
    assert!(matches!(outcome, SnapshotOutcome::Received(snapshot) if snapshot.head.position.index == Index(2)));
    assert!(chunks < whole / 2, "{chunks} of {whole} chunks");
    receiver.reopened();
}
