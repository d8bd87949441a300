//! Fuzzes the reading of snapshots. Each input is read twice. The first time it is a whole file. The second time it is
//! split into a length byte, a header of that length and a state, which are wrapped in a file with correct checksums.

use kv::{Command, Delete, KeyRange, Store};
use protocol::{Index, Position, SnapshotHeader, Term};

use super::cluster::founders;
use super::within_limit;

pub fn check(input: &[u8]) -> bool {
    let read = |file: &[u8]| within_limit(input, || storage::snapshot::read("snapshot", file, Store::load));
    let states: Vec<_> = [read(input), read(&with_checksums(input))].into_iter().flatten().collect();
    states.iter().for_each(|(_, state)| exercise(state.clone()));
    !states.is_empty()
}

fn with_checksums(input: &[u8]) -> Vec<u8> {
    let (&length, rest) = input.split_first().unwrap_or((&0, &[]));
    let (head, state) = rest.split_at(rest.len().min(length.into()));
    let mut file = b"EPIRAFTS\x01\0\0\0".to_vec();
    let mut checksum = crc32fast::Hasher::new();
    checksum.update(&file);
    file.extend(checksum.clone().finalize().to_le_bytes());
    for block in [head].into_iter().chain(state.chunks(100)).chain([&[][..]]) {
        let length = (block.len() as u32).to_le_bytes();
        checksum.update(&length);
        checksum.update(block);
        file.extend([&length, &checksum.clone().finalize().to_le_bytes(), block].concat());
    }
    file
}

fn image(state: &Store) -> Vec<u8> {
    let mut image = Vec::new();
    state.save(&mut image).expect("writing to memory");
    image
}

fn delete(prefix: &'static str) -> Command {
    Command::Delete(Delete { keys: KeyRange::prefix(prefix.into()), want_previous: true })
}

/// Checks that an accepted state can be saved and loaded again, and can apply further commands.
pub(super) fn exercise(mut state: Store) {
    let again = Store::load(&mut &image(&state)[..]).expect("what was saved loads");
    assert_eq!(again.hash(), state.hash());
    let put = Command::put("key1".into(), "value".into());
    for command in [put, Command::Compact(state.revision()), delete(""), Command::Sweep] {
        state.apply(&command.encode()).expect("a command of this version");
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let put = |number: u8| Command::put(format!("key{}", number % 4).into(), vec![number; number.into()].into());
    let stages = [vec![], (0..8).map(put).collect(), vec![delete("key2")], vec![Command::Compact(8), put(9)]];
    let (mut state, mut seeds) = (Store::default(), Vec::new());
    for commands in stages {
        commands.iter().for_each(|command| drop(state.apply(&command.encode()).unwrap()));
        for membership in [None, Some(founders())] {
            let head = SnapshotHeader {
                position: Position { term: Term(1), index: Index(20) },
                membership,
                ..SnapshotHeader::default()
            };
            let mut file = Vec::new();
            storage::snapshot::write(&mut file, &head, |output| state.save(output)).unwrap();
            let head = rmp_serde::to_vec(&head).unwrap();
            seeds.extend([file, [vec![head.len().try_into().unwrap()], head, image(&state)].concat()]);
        }
    }
    seeds
}
