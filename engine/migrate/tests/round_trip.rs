//! Random stores through etcd's format and back, and files that must be refused.

use std::io::Cursor;

use epiraft_migrate::{Export, import};
use kv::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const PAGE: usize = 4096;

fn random_store(seed: u64, commands: usize) -> Store {
    let (random, mut store) = (&mut StdRng::seed_from_u64(seed), Store::default());
    for _ in 0..commands {
        let (key, lease) = (format!("key{}", random.random_range(0..200)).into(), random.random_range(-2..3));
        let value = vec![7; if random.random_ratio(1, 20) { 9000 } else { random.random_range(0..300) }].into();
        let command = match random.random_range(0..100) {
            0 if seed.is_multiple_of(2) => Command::Compact(store.revision() - random.random_range(0..40)),
            1 => Command::Delete(Delete { keys: KeyRange::prefix(key), want_previous: false }),
            2..8 => Command::Delete(Delete { keys: KeyRange::single(key), want_previous: false }),
            8..12 => Command::Grant { lease, seconds: 100 + lease },
            12 => Command::Revoke(lease),
            _ => Command::Put(Put { key, value, lease, ..Put::default() }),
        };
        store.apply(&command.encode()).unwrap();
    }
    store
}

fn exported(store: &Store) -> Vec<u8> {
    let (export, mut file) = (Export::of(store), Vec::new());
    export.write(&mut file).unwrap();
    assert_eq!(export.size(), file.len() as u64);
    file
}

fn refusal(file: &[u8]) -> String {
    import(Cursor::new(file), u64::MAX, &mut kv::InMemory).unwrap_err().to_string()
}

#[test]
fn every_readable_revision_change_and_lease_comes_back() {
    for seed in 0..12 {
        let store = random_store(seed, seed as usize * seed as usize * 40);
        let file = exported(&store);
        let again = import(Cursor::new(&file), u64::MAX, &mut kv::InMemory).unwrap();
        assert_eq!(import(Cursor::new(&file[..file.len() - 32]), u64::MAX, &mut kv::InMemory).unwrap(), again);
        let content = |store: &Store| {
            let oldest = store.compacted().max(1);
            let hashes = [oldest, store.revision()].map(|revision| store.hash_through(Some(revision)).unwrap());
            let lease =
                |id| (id, store.time_to_live(id).unwrap().granted_seconds, Vec::from_iter(store.leased_keys(id)));
            let changes =
                Vec::from_iter(store.changes_from(oldest).unwrap().map(|change| change.to_key_value().unwrap()));
            (store.revision(), store.compacted(), hashes, changes, Vec::from_iter(store.leases().map(lease)))
        };
        assert!(content(&again) == content(&store), "seed {seed}");
    }
}

#[test]
fn a_file_that_is_cut_damaged_cyclic_or_too_large_is_refused_for_that() {
    let store = random_store(1, 600);
    let file = exported(&store);
    let database = &file[..file.len() - 32];
    for length in [10, 100, PAGE + 32, 3 * PAGE, database.len() - PAGE + 32, file.len() - 1] {
        assert!(refusal(&file[..length]).contains("cut short"), "{length}");
    }
    let changed = |file: &[u8], place: usize, bytes: &[u8]| {
        refusal(&[&file[..place], bytes, &file[place + bytes.len()..]].concat())
    };
    assert!(changed(&file, 5 * PAGE + 2000, b"x").contains("SHA-256"));
    assert!(changed(database, PAGE + 50, b"x").contains("meta page"));
    assert!(changed(database, 3 * PAGE, &[0; PAGE]).contains("page 3 has been overwritten"));

    let is_branch = |page: &usize| database[page * PAGE..].starts_with(&[&page.to_le_bytes()[..], &[1, 0]].concat());
    let branch = (3..).find(is_branch).unwrap();
    assert!(changed(database, branch * PAGE + 24, &branch.to_le_bytes()).contains("cycle"));
    assert!(changed(database, branch * PAGE + 24, &[0xff; 8]).contains("beyond its end"));
    for page in (3..database.len() / PAGE).filter(|page| database[page * PAGE..].starts_with(&page.to_le_bytes())) {
        let count = u16::from_le_bytes([database[page * PAGE + 10], database[page * PAGE + 11]]);
        for lower in [0, count.saturating_sub(1)].into_iter().filter(|&lower| lower < count) {
            assert!(changed(database, page * PAGE + 10, &lower.to_le_bytes()).contains("miscounts"), "page {page}");
        }
    }
    assert!(changed(database, 3 * PAGE + 10, &[0; 100]).contains("changes are missing"));

    assert!(import(Cursor::new(&file), store.size() - 1, &mut kv::InMemory).unwrap_err().to_string().contains("quota"));
    assert!(import(Cursor::new(&file), store.size(), &mut kv::InMemory).is_ok());
}
