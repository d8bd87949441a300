//! Compares the store with a naive twin that keeps a whole copy of the keys for each revision.

use std::collections::BTreeMap;

use bytes::Bytes;
use epiraft_kv::{
    Applied, Command, Delete, Found, KeyRange, KeyValue, Order, Outcome, Put, Query, Refusal, Revision, SortBy, Store,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// The state at revision `n` is at place `n - 1`.
struct Model(Vec<BTreeMap<Bytes, KeyValue>>);

fn holds(keys: &KeyRange, key: &Bytes) -> bool {
    match &keys.end[..] {
        [] => *key == keys.start,
        [0] => *key >= keys.start,
        _ => *key >= keys.start && *key < keys.end,
    }
}

impl Model {
    fn revision(&self) -> Revision {
        self.0.len() as Revision
    }

    fn apply(&mut self, command: &Command) -> Outcome {
        let mut state = self.0.last().unwrap().clone();
        let next = self.revision() + 1;
        let (changed, mut previous, want_previous) = match command {
            Command::Put(put) => {
                let old = state.get(&put.key).cloned();
                if old.is_none() && (put.keep_value || put.keep_lease) {
                    return Outcome { revision: self.revision(), result: Err(Refusal::KeyNotFound) };
                }
                let fresh = KeyValue {
                    key: put.key.clone(),
                    value: Bytes::new(),
                    create_revision: next,
                    mod_revision: 0,
                    version: 0,
                };
                let held = state.entry(put.key.clone()).or_insert(fresh);
                held.version += 1;
                held.mod_revision = next;
                if !put.keep_value {
                    held.value = put.value.clone();
                }
                (1, Vec::from_iter(old), put.want_previous)
            }
            Command::Delete(delete) => {
                let old: Vec<_> = state.values().filter(|held| holds(&delete.keys, &held.key)).cloned().collect();
                state.retain(|key, _| !holds(&delete.keys, key));
                (old.len() as u64, old, delete.want_previous)
            }
        };
        if changed > 0 {
            self.0.push(state);
        }
        previous.retain(|_| want_previous);
        Outcome { revision: self.revision(), result: Ok(Applied { changed, previous }) }
    }

    fn range(&self, query: &Query) -> Result<Found, Refusal> {
        let revision = query.revision.unwrap_or(self.revision());
        let state = self.0.get(revision as usize - 1).ok_or(Refusal::FutureRevision)?;
        let mut found: Vec<_> = state.values().filter(|held| holds(&query.keys, &held.key)).cloned().collect();
        let count = found.len() as u64;
        found.retain(|held| {
            !query.count_only
                && query.mod_revisions.contains(&held.mod_revision)
                && query.create_revisions.contains(&held.create_revision)
        });
        let rank = |held: &KeyValue| match query.sort_by {
            SortBy::Key => (0, held.key.clone()),
            SortBy::Value => (0, held.value.clone()),
            SortBy::Version => (held.version, Bytes::new()),
            SortBy::CreateRevision => (held.create_revision, Bytes::new()),
            SortBy::ModRevision => (held.mod_revision, Bytes::new()),
        };
        match query.order {
            Some(Order::Descending) => found.sort_by_key(|held| std::cmp::Reverse(rank(held))),
            _ => found.sort_by_key(rank),
        }
        let limit = query.limit.unwrap_or(usize::MAX);
        let more = found.len() > limit;
        found.truncate(limit);
        found.iter_mut().filter(|_| query.keys_only).for_each(|held| held.value.clear());
        Ok(Found { key_values: found, count, more })
    }
}

/// Few enough words that they collide often, and enough for a tree of several nodes.
fn word(random: &mut StdRng) -> Bytes {
    (0..random.random_range(1..=3)).map(|_| [0, b'a', b'b', b'c', 0xff][random.random_range(0..5)]).collect()
}

fn key_range(random: &mut StdRng) -> KeyRange {
    let start = word(random);
    match random.random_range(0..4) {
        0 => KeyRange::single(start),
        1 => KeyRange::prefix(start),
        2 => KeyRange::onward(start),
        _ => KeyRange { start, end: word(random) },
    }
}

fn command(random: &mut StdRng) -> Command {
    let want_previous = random.random();
    if random.random_bool(0.05) {
        return Command::Delete(Delete { keys: key_range(random), want_previous });
    }
    let (keep_value, keep_lease) = (random.random_bool(0.1), random.random_bool(0.1));
    Command::Put(Put { key: word(random), value: word(random), want_previous, keep_value, keep_lease })
}

fn query(random: &mut StdRng, latest: Revision) -> Query {
    let mut query = Query::new(key_range(random));
    query.revision = random.random_bool(0.5).then(|| random.random_range(1..=latest + 1));
    query.limit = random.random_bool(0.5).then(|| random.random_range(1..6));
    query.keys_only = random.random_bool(0.2);
    query.count_only = random.random_bool(0.1);
    if random.random() {
        let targets = [SortBy::Key, SortBy::Version, SortBy::CreateRevision, SortBy::ModRevision, SortBy::Value];
        query.sort_by = targets[random.random_range(0..targets.len())];
        query.order = Some(if random.random() { Order::Ascending } else { Order::Descending });
    }
    if random.random_bool(0.2) {
        query.mod_revisions = random.random_range(1..=latest)..=Revision::MAX;
    }
    if random.random_bool(0.2) {
        query.create_revisions = Revision::MIN..=random.random_range(1..=latest);
    }
    query
}

#[test]
fn the_store_agrees_with_the_model() {
    for seed in 0..40 {
        let random = &mut StdRng::seed_from_u64(seed);
        let (mut store, mut model) = (Store::default(), Model(vec![BTreeMap::new()]));
        let mut clones = Vec::new();
        for step in 0..500 {
            let command = command(random);
            assert_eq!(store.apply(&command.encode()), Ok(model.apply(&command)), "seed {seed}: {command:?}");
            let query = query(random, model.revision());
            assert_eq!(store.range(&query), model.range(&query), "seed {seed}: {query:?}");
            let key = word(random);
            assert_eq!(store.get(&key).as_ref(), model.0.last().unwrap().get(&key), "seed {seed}");
            if step % 50 == 0 {
                clones.push(store.clone());
            }
        }
        let everything = Query::new(KeyRange::onward(Bytes::new()));
        for clone in clones {
            let then = Query { revision: Some(clone.revision()), ..everything.clone() };
            assert_eq!(clone.range(&everything), model.range(&then), "seed {seed}: a clone changed");
        }
    }
}

#[test]
fn a_damaged_command_never_panics_and_an_undecodable_one_changes_nothing() {
    let random = &mut StdRng::seed_from_u64(1);
    let mut store = Store::default();
    let mut refused = 0;
    for _ in 0..20_000 {
        let mut bytes = command(random).encode().to_vec();
        let place = random.random_range(0..bytes.len());
        if random.random() {
            bytes[place] = random.random()
        } else {
            bytes.truncate(place)
        }
        let before = (store.revision(), store.size());
        if store.apply(&bytes.into()).is_err() {
            refused += 1;
            assert_eq!((store.revision(), store.size()), before);
        }
    }
    assert!(refused > 10_000);
}

#[test]
fn a_wide_range_is_told_from_a_narrow_one() {
    let mut store = Store::default();
    for key in ["a", "b", "c"] {
        store.apply(&Command::put(key.into(), Bytes::new()).encode()).unwrap();
    }
    let everything = KeyRange::onward(Bytes::new());
    assert!(store.spans_more_than(&everything, 2));
    assert!(!store.spans_more_than(&everything, 3));
}
