//! Fuzzes the import of etcd's `db` files. Such a file is mostly zeros, so the input is compressed: each page is given
//! as a length (u16) followed by the page's bytes without the trailing zeros.

use std::io::Cursor;

use kv::{Access, AuthChange, Command, Delete, Grant, KeyRange, Put, ROOT, Secret, Store};
use migrate::Export;

use super::snapshot::exercise;
use super::within_limit;

const PAGE_BYTES: usize = 4096;
const MOST_PAGES: usize = 64;

pub fn check(mut input: &[u8]) -> bool {
    let mut file = Vec::new();
    while let Some((length, rest)) = input.split_first_chunk().filter(|_| file.len() < MOST_PAGES * PAGE_BYTES) {
        let page;
        (page, input) = rest.split_at(rest.len().min(PAGE_BYTES).min(u16::from_le_bytes(*length).into()));
        file.extend(page);
        file.resize(file.len() + PAGE_BYTES - page.len(), 0);
    }
    let Ok(state) = within_limit(&file, || migrate::import(Cursor::new(&file), u64::MAX, &mut kv::InMemory)) else {
        return false;
    };
    let again = migrate::import(Cursor::new(exported(&state)), u64::MAX, &mut kv::InMemory)
        .expect("what was exported is imported");
    assert_eq!(again.hash_through(None), state.hash_through(None));
    exercise(state);
    true
}

fn exported(state: &Store) -> Vec<u8> {
    let mut file = Vec::new();
    Export::of(state).write(&mut file).expect("writing to memory");
    file
}

pub fn seeds() -> Vec<Vec<u8>> {
    let put = |number: u8| {
        let (key, value) = (format!("key{}", number % 7).into(), vec![number; (number % 9).into()].into());
        Command::Put(Put { key, value, lease: (number % 2).into(), ..Put::default() })
    };
    let grant = Grant { keys: KeyRange::prefix("key".into()), access: Access::Read };
    let auth = [
        AuthChange::AddUser { user: ROOT.into(), hash: Some(Secret("hash".into())) },
        AuthChange::AddRole(ROOT.into()),
        AuthChange::GrantRole { user: ROOT.into(), role: ROOT.into() },
        AuthChange::GrantPermission { role: ROOT.into(), grant },
        AuthChange::Enable(Secret([1; 32])),
    ];
    let delete = Command::Delete(Delete { keys: KeyRange::onward("key4".into()), want_previous: false });
    let stages = [
        vec![Command::Grant { lease: 1, seconds: 60 }],
        (0..100).map(put).collect(),
        vec![delete, put(5), Command::Compact(95)],
        auth.map(Command::Auth).to_vec(),
    ];
    let (mut state, mut seeds) = (Store::default(), Vec::new());
    for commands in stages {
        commands.iter().for_each(|command| drop(state.apply(&command.encode()).unwrap()));
        let squeeze = |page: &[u8]| {
            let length = page.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
            [&(length as u16).to_le_bytes(), &page[..length]].concat()
        };
        seeds.push(exported(&state).chunks_exact(PAGE_BYTES).flat_map(squeeze).collect());
    }
    seeds
}
