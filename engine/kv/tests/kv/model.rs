//! Compares the store with a naive model that keeps a full copy of the keys for each revision.

use std::collections::BTreeMap;

use bytes::Bytes;
use epiraft_kv::{
    Command, Delete, Detail, KeyRange, KeyValue, Order, Put, Query, ReadError, Refusal, Revision, SortBy, Store,
    WatchFilter,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::{copied, reloaded, saved};

/// The revision after a command, with the number of changed keys and their previous versions.
type Outcome = (Revision, Result<(u64, Vec<KeyValue>), Refusal>);

/// The result of a query, with the values copied out.
#[derive(Debug, PartialEq)]
struct Found {
    key_values: Vec<KeyValue>,
    count: u64,
    more: bool,
}

fn apply(store: &mut Store, command: &Command) -> Outcome {
    let outcome = store.apply(&command.encode()).unwrap();
    let result = outcome.result.inspect(|applied| assert_eq!(applied.detail, Detail::None));
    (outcome.revision, result.map(|applied| (applied.changed, applied.previous.iter().map(copied).collect())))
}

fn range(store: &Store, query: &Query) -> Result<Found, ReadError> {
    let found = store.select(query)?;
    let key_values = found.records.iter().map(|it| if found.keys_only { it.without_value() } else { copied(it) });
    Ok(Found { key_values: key_values.collect(), count: found.count, more: found.more })
}

/// The first field holds the keys at revision `n` at position `n - 1`. The second field is the compaction revision.
struct Model(Vec<BTreeMap<Bytes, KeyValue>>, Revision);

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
                    return (self.revision(), Err(Refusal::KeyNotFound));
                }
                let fresh = KeyValue {
                    key: put.key.clone(),
                    value: Bytes::new(),
                    create_revision: next,
                    mod_revision: 0,
                    version: 0,
                    lease: 0,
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
            Command::Compact(revision) if *revision <= self.1 || *revision >= next => {
                let refusal = if *revision >= next { Refusal::FutureRevision } else { Refusal::Compacted };
                return (self.revision(), Err(refusal));
            }
            Command::Compact(revision) => {
                self.1 = *revision;
                (0, Vec::new(), false)
            }
            Command::Sweep => (0, Vec::new(), false),
            other => unreachable!("the model is not given {other:?}"),
        };
        if changed > 0 {
            self.0.push(state);
        }
        previous.retain(|_| want_previous);
        (self.revision(), Ok((changed, previous)))
    }

    fn range(&self, query: &Query) -> Result<Found, ReadError> {
        let revision = query.revision.unwrap_or(self.revision());
        if revision < self.1 {
            return Err(Refusal::Compacted.into());
        }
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

/// Returns a random key or value. There are few enough that they collide often, and enough to fill several index nodes.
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
    Command::Put(Put { key: word(random), value: word(random), want_previous, keep_value, keep_lease, lease: 0 })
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
        let (mut store, mut model) = (Store::default(), Model(vec![BTreeMap::new()], -1));
        let mut clones = Vec::new();
        for step in 0..500 {
            let compacts = seed % 2 == 1 && random.random_bool(0.03);
            let command = if compacts {
                Command::Compact(random.random_range(-1..model.revision() + 9))
            } else {
                command(random)
            };
            assert_eq!(apply(&mut store, &command), model.apply(&command), "seed {seed}: {command:?}");
            let query = query(random, model.revision());
            assert_eq!(range(&store, &query), model.range(&query), "seed {seed}: {query:?}");
            let key = word(random);
            assert_eq!(store.get(&key).map(copied).as_ref(), model.0.last().unwrap().get(&key), "seed {seed}");
            if step % 50 == 0 {
                clones.push(store.clone());
                store = reloaded(&store);
            }
        }
        let everything = Query::new(KeyRange::onward(Bytes::new()));
        model.1 = -1;
        for clone in clones {
            let then = Query { revision: Some(clone.revision()), ..everything.clone() };
            assert_eq!(range(&clone, &everything), model.range(&then), "seed {seed}: a clone changed");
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

fn run(store: &mut Store, command: Command) {
    store.apply(&command.encode()).unwrap().result.unwrap();
}

#[test]
fn a_large_compaction_is_spread_out_and_a_reloaded_store_keeps_step() {
    let mut store = Store::default();
    for key in 0..5000u32 {
        run(&mut store, Command::put(key.to_be_bytes().to_vec().into(), "v".into()));
    }
    run(&mut store, Command::Delete(Delete { keys: KeyRange::onward(Bytes::new()), want_previous: false }));
    run(&mut store, Command::put("last".into(), "v".into()));
    run(&mut store, Command::Compact(5003));
    let mut sweeps = 0;
    while store.is_sweeping() {
        let mut copy = reloaded(&store);
        run(&mut copy, Command::Sweep);
        run(&mut store, Command::Sweep);
        assert_eq!(copy.hash(), store.hash());
        sweeps += 1;
    }
    assert_eq!((sweeps, store.history_size(), store.key_count()), (4, 0, 1));
}

#[test]
fn the_versions_that_a_delete_at_the_compaction_revision_replaced_are_freed_and_its_events_stay() {
    let mut store = Store::default();
    (0..5000u32).for_each(|key| run(&mut store, Command::put(key.to_be_bytes().to_vec().into(), vec![7; 1000].into())));
    let everything = KeyRange::onward(Bytes::new());
    run(&mut store, Command::Delete(Delete { keys: everything.clone(), want_previous: false }));
    run(&mut store, Command::Compact(5002));
    let (mut plain, mut skipped) = (store.clone(), None);
    while store.is_sweeping() {
        assert_eq!(store.next_to_free(None), None);
        run(&mut store, Command::FreeReplaced { skipped: 0 });
    }
    while let Some(command @ Command::FreeReplaced { skipped: next }) = store.next_to_free(skipped) {
        run(&mut store, command);
        (store, skipped) = (reloaded(&store), Some(next));
    }
    assert_eq!((store.size(), store.size_in_use()), (5000 * 132, 0));
    let watch = WatchFilter { keys: everything, want_previous: true, ..WatchFilter::default() };
    assert_eq!(store.events(&watch, 5002, 5002), plain.events(&watch, 5002, 5002));
    for store in [&mut store, &mut plain] {
        run(store, Command::put("k".into(), "v".into()));
        run(store, Command::Compact(5003));
        (0..10).for_each(|_| run(store, Command::Sweep));
    }
    assert_eq!(store, plain);
}

#[test]
fn a_deletion_at_the_compaction_revision_can_still_be_watched_and_a_bump_forgets_it() {
    let mut store = Store::default();
    run(&mut store, Command::put("k".into(), "v".into()));
    run(&mut store, Command::Delete(Delete { keys: KeyRange::single("k".into()), want_previous: false }));
    run(&mut store, Command::Compact(3));
    let changes: Vec<_> = store.changes_from(3).unwrap().map(|change| (change.mod_revision, change.version)).collect();
    assert_eq!(changes, [(3, 0)]);
    assert_eq!(store.changes_from(2).err(), Some(Refusal::Compacted));
    assert_eq!(store.bump_revision(u64::MAX), Err(Refusal::FutureRevision));
    store.bump_revision(100).unwrap();
    assert_eq!((store.revision(), store.compacted(), store.size()), (103, 103, 0));
}

#[test]
fn the_hash_is_stable_and_sees_a_changed_value() {
    let hash = |value: &'static str| {
        let mut store = Store::default();
        run(&mut store, Command::put("k".into(), value.into()));
        store.hash()
    };
    assert_ne!(hash("v"), hash("w"));
    assert_eq!(hash("v"), 10_536_494_688_736_570_439);
}

#[test]
fn a_damaged_image_is_refused_or_gives_a_store_that_works() {
    let random = &mut StdRng::seed_from_u64(2);
    let mut store = Store::default();
    (0..40).for_each(|_| drop(store.apply(&command(random).encode())));
    run(&mut store, Command::Compact(15));
    let image = saved(&store);
    assert!((0..image.len()).all(|length| Store::load(&mut &image[..length]).is_err()));
    for _ in 0..5000 {
        let mut bytes = image.clone();
        bytes[random.random_range(0..image.len())] = random.random::<u8>() >> random.random_range(0..8);
        if let Ok(mut loaded) = Store::load(&mut &bytes[..]) {
            loaded.apply(&command(random).encode()).unwrap();
            loaded.apply(&Command::Compact(loaded.revision()).encode()).unwrap();
            reloaded(&loaded);
        }
    }
}

#[test]
fn a_cursor_from_before_a_snapshot_or_a_bump_gets_every_event_or_is_compacted() {
    let everything = WatchFilter { keys: KeyRange::onward(Bytes::new()), ..WatchFilter::default() };
    let read = |store: &Store, from| store.events(&everything, from, Revision::MAX).map(|(events, _)| events.len());
    let mut store = Store::default();
    (0..10).for_each(|_| run(&mut store, Command::put("k".into(), "v".into())));
    run(&mut store, Command::Compact(6));
    let mut installed = reloaded(&store);
    assert_eq!([5, 6, 12].map(|from| read(&installed, from)), [Err(Refusal::Compacted), Ok(6), Ok(0)]);
    assert_eq!(installed.hash_through(Some(8)), store.hash_through(Some(8)));
    assert_ne!(installed.hash_through(Some(8)), store.hash_through(Some(9)));
    installed.bump_revision(1000).unwrap();
    assert_eq!(read(&installed, 12), Err(Refusal::Compacted));
}

#[test]
fn a_narrow_watch_takes_a_bulk_delete_as_a_step_of_its_own_with_the_same_events() {
    let (mut store, key) = (Store::default(), |number: usize| Bytes::from(format!("{number:04}")));
    (0..3000).chain([7]).for_each(|number| run(&mut store, Command::put(key(number), "v".into())));
    let everything = KeyRange::onward(Bytes::new());
    run(&mut store, Command::Delete(Delete { keys: everything.clone(), want_previous: false }));
    let bulk = store.revision();
    [7, 7].into_iter().for_each(|number| run(&mut store, Command::put(key(number), "again".into())));
    let read = |keys: &KeyRange| {
        let interest = WatchFilter { keys: keys.clone(), want_previous: true, ..WatchFilter::default() };
        let (mut all, mut steps) = (Vec::new(), vec![bulk - 2]);
        while let Some(&seen) = steps.last().filter(|&&seen| seen < store.revision()) {
            let (events, reached) = store.events(&interest, seen + 1, Revision::MAX).unwrap();
            all.extend(events);
            steps.push(reached);
        }
        (all, steps)
    };
    for (keys, count) in
        [(KeyRange::single(key(7)), 4), (KeyRange::prefix("00".into()), 103), (KeyRange::single(key(5000)), 0)]
    {
        let ((events, steps), mut expected) = (read(&keys), read(&everything).0);
        expected.retain(|event| keys.contains(&event.change.key));
        assert_eq!((events.len(), steps), (count, vec![bulk - 2, bulk - 1, bulk, bulk + 2]));
        assert_eq!(events, expected);
    }
}
