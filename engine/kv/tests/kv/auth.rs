//! Compares permission checks with a naive model that tries every key, and checks that users and roles survive the
//! log's encoding and a snapshot.

use bytes::Bytes;
use epiraft_kv::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::reloaded;

/// The keys from which requests and grants are built. Some are adjacent, with no possible key between them.
const KEYS: [&[u8]; 8] = [b"\0", b"a", b"a\0", b"a\0\0", b"b", b"b\0", b"c", b"d"];
const NAMES: [&str; 4] = [ROOT, "x", "y", "z"];

fn pick<T: Clone>(random: &mut StdRng, choices: &[T]) -> T {
    choices[random.random_range(0..choices.len())].clone()
}

fn key(random: &mut StdRng) -> Bytes {
    pick(random, &KEYS).into()
}

fn keys(random: &mut StdRng) -> KeyRange {
    KeyRange { start: key(random), end: if random.random_ratio(1, 3) { Bytes::new() } else { key(random) } }
}

fn change(random: &mut StdRng) -> AuthChange {
    let [user, role] = [(); 2].map(|()| Name::from(pick(random, &NAMES)));
    let hash = Secret(Name::from(random.random::<u8>().to_string()));
    match random.random_range(0..40) {
        0..4 => AuthChange::Enable(Secret(random.random())),
        4 if random.random() => AuthChange::Disable,
        4 => AuthChange::ReplaceKey(Secret(random.random())),
        5..9 => AuthChange::AddUser { user, hash: random.random::<bool>().then_some(hash) },
        9 => AuthChange::DeleteUser(user),
        10 => AuthChange::SetPassword { user, hash },
        11..17 if &*role != ROOT || &*user == ROOT => AuthChange::GrantRole { user, role },
        17 => AuthChange::RevokeRole { user, role },
        18..21 => AuthChange::AddRole(role),
        21 => AuthChange::DeleteRole(role),
        22..32 => AuthChange::RevokePermission { role, keys: keys(random) },
        _ => {
            let access = pick(random, &[Access::Read, Access::Write, Access::ReadWrite]);
            AuthChange::GrantPermission { role, grant: Grant { keys: keys(random), access } }
        }
    }
}

fn operation(random: &mut StdRng, depth: u8) -> Operation {
    let want_previous = random.random_ratio(1, 3);
    match random.random_range(0..3 + u8::from(depth > 0)) {
        0 => {
            Operation::Put(Put { key: key(random), lease: random.random_range(0..3), want_previous, ..Put::default() })
        }
        1 => Operation::Delete(Delete { keys: keys(random), want_previous }),
        2 => Operation::Range(Query::new(keys(random))),
        _ => Operation::Txn(txn(random, depth - 1)),
    }
}

fn txn(random: &mut StdRng, depth: u8) -> Txn {
    let compare = Compare { keys: keys(random), relation: Relation::Equal, target: Target::Version(0) };
    let compares = Vec::from_iter(random.random_ratio(1, 3).then_some(compare));
    let [success, failure] =
        [(); 2].map(|()| Vec::from_iter(random.random::<bool>().then(|| operation(random, depth))));
    Txn { compares, success, failure }
}

fn command(random: &mut StdRng) -> Command {
    match (random.random_range(0..12), operation(random, 0)) {
        (0..4, _) => Command::Auth(change(random)),
        (4, _) => Command::Grant { lease: random.random_range(1..3), seconds: 9 },
        (5, _) if random.random() => Command::Revoke(random.random_range(1..3)),
        (5, _) => Command::Compact(1),
        (_, Operation::Put(put)) => Command::Put(put),
        (6, Operation::Delete(delete)) => Command::Delete(delete),
        _ => Command::Txn(txn(random, 2)),
    }
}

/// A slow but obviously correct model of one user's permissions.
struct NaiveRights<'a> {
    store: &'a Store,
    grants: Vec<&'a Grant>,
}

impl NaiveRights<'_> {
    fn key(&self, access: Access, key: &[u8]) -> bool {
        self.grants.iter().any(|grant| [access, Access::ReadWrite].contains(&grant.access) && grant.keys.contains(key))
    }

    /// Checks a range by trying each of `KEYS`, and a key in each gap between them.
    fn range(&self, access: Access, keys: &KeyRange) -> bool {
        let mut samples =
            KEYS.into_iter().flat_map(|key| [key.to_vec(), [key, b"\0"].concat(), [key, b"\x01"].concat()]);
        self.key(access, &keys.start) && samples.all(|key| !keys.contains(&key) || self.key(access, &key))
    }

    fn lease(&self, lease: LeaseId) -> bool {
        self.store.leased_keys(lease).all(|key| self.key(Access::Write, &key))
    }

    fn operation(&self, operation: &Operation) -> bool {
        let writes =
            |keys, previous: bool| self.range(Access::Write, keys) && (!previous || self.range(Access::Read, keys));
        match operation {
            Operation::Put(put) => {
                writes(&KeyRange::single(put.key.clone()), put.want_previous) && self.lease(put.lease)
            }
            Operation::Delete(delete) => writes(&delete.keys, delete.want_previous),
            Operation::Range(query) => self.range(Access::Read, &query.keys),
            Operation::Txn(txn) => {
                txn.compares.iter().all(|compare| self.range(Access::Read, &compare.keys))
                    && txn.success.iter().chain(&txn.failure).all(|operation| self.operation(operation))
            }
        }
    }
}

fn is_allowed(store: &Store, user: &str, command: &Command) -> bool {
    let auth = store.auth();
    let Some(user) = auth.user(user).filter(|_| auth.is_enabled()) else { return !auth.is_enabled() };
    let naive = NaiveRights { store, grants: user.roles.iter().filter_map(|role| auth.role(role)).flatten().collect() };
    match command.clone() {
        _ if user.roles.contains(ROOT) => true,
        Command::Put(put) => naive.operation(&Operation::Put(put)),
        Command::Delete(delete) => naive.operation(&Operation::Delete(delete)),
        Command::Txn(txn) => naive.operation(&Operation::Txn(txn)),
        Command::Grant { .. } => true,
        Command::Revoke(lease) => naive.lease(lease),
        _ => false,
    }
}

#[test]
fn a_command_is_denied_exactly_when_some_key_of_it_lacks_a_grant() {
    let mut verdicts = [0; 2];
    for seed in 0..30 {
        let (random, mut store) = (&mut StdRng::seed_from_u64(seed), Store::default());
        for step in 0..1500 {
            let command = command(random);
            let user = if matches!(command, Command::Auth(_)) && step % 8 > 0 { ROOT } else { pick(random, &NAMES) };
            let principal = match store.auth().user(user) {
                Some(known) if random.random() => {
                    Principal::Token { user: user.into(), stamp: store.auth().stamp(known) }
                }
                _ => Principal::Certificate(user.into()),
            };
            let encoded = command.encode_by(&principal);
            assert_eq!(Command::decode_with_principal(&encoded), Ok((command.clone(), principal)));

            let (before, expected) = (store.clone(), is_allowed(&store, user, &command));
            let result = store.apply(&encoded).unwrap().result;
            assert_eq!(result != Err(Denial::Forbidden.into()), expected, "seed {seed}: {command:?} by {user}");
            assert!(expected || store == before);
            if let Command::Auth(_) = command {
                assert_eq!(store != before, result.is_ok(), "the divergence check sees each change, and nothing else");
            } else if before.auth().is_enabled() && user != ROOT {
                verdicts[usize::from(expected)] += 1;
            }
            if step % 100 == 99 {
                let before = std::mem::take(&mut store);
                store = reloaded(&before);
                assert_eq!(store, before);
            }
        }
    }
    assert!(verdicts.iter().all(|&count| count > 3000), "{verdicts:?}");
}

#[test]
fn the_hash_tells_apart_states_that_differ_only_in_one_grant_password_or_key() {
    let hash = |access, password: &str, key| {
        let (mut store, root) = (Store::default(), Name::from(ROOT));
        for change in [
            AuthChange::AddUser { user: root.clone(), hash: Some(Secret(password.into())) },
            AuthChange::AddRole(root.clone()),
            AuthChange::GrantRole { user: root.clone(), role: root.clone() },
            AuthChange::GrantPermission { role: root, grant: Grant { keys: KeyRange::single("k".into()), access } },
            AuthChange::Enable(Secret([key; 32])),
        ] {
            store.apply(&Command::Auth(change).encode()).unwrap().result.unwrap();
        }
        store.hash()
    };
    let others = [hash(Access::Write, "a", 1), hash(Access::Read, "b", 1), hash(Access::Read, "a", 2)];
    assert!(!others.contains(&hash(Access::Read, "a", 1)));
}
