//! Tests of the store through its public API, in one binary.

mod auth;
mod leases;
mod model;

use std::sync::Arc;

use epiraft_kv::{KeyValue, Record, Store};

fn copied(record: &Arc<Record>) -> KeyValue {
    record.to_key_value().unwrap()
}

fn saved(store: &Store) -> Vec<u8> {
    let mut bytes = Vec::new();
    store.save(&mut bytes).unwrap();
    bytes
}

/// Saves and loads a store, and asserts that the copy equals the original.
fn reloaded(store: &Store) -> Store {
    let loaded = Store::load(&mut &saved(store)[..]).unwrap();
    let facts = |store: &Store| {
        let changes: Vec<_> = store.changes_from(store.compacted()).unwrap().map(copied).collect();
        (store.hash(), store.size(), store.history_size(), store.key_count(), changes)
    };
    assert_eq!(facts(&loaded), facts(store));
    loaded
}
