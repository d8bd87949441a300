//! Recovery of the durable log, on the simulator's disk.

use bytes::Bytes;
use epiraft_sim::MemoryDisk;
use protocol::{Ballot, Body, Entry, Index, MemberId, Receipt, Recovered, Session, Term, Ticket, Write};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use store::{Disk, Error, Identity, Log};

const FIRST_SEGMENT: &str = "0000000000000000.log";

fn open(disk: &MemoryDisk) -> Result<(Log<MemoryDisk>, Recovered), Error> {
    Log::open(disk.clone(), &Identity { cluster: 1, name: "n1".into() }, 512, 99)
}

fn entry(index: u64, term: u64) -> Write {
    let body = Body::Command(Session(1), Ticket(index), Bytes::from(vec![0xee; 20]));
    let receipt = Receipt { term: Term(term), cuts: 0, last: Index(index) };
    Write::Entries { first: Index(index), entries: vec![Entry { term: Term(term), body }], commit: Index(0), receipt }
}

fn filled(entries: u64) -> (MemoryDisk, Log<MemoryDisk>) {
    let disk = MemoryDisk::default();
    let (mut log, _) = open(&disk).unwrap();
    (1..=entries).for_each(|index| log.write(&[entry(index, 1)]).unwrap());
    (disk, log)
}

fn used(disk: &mut MemoryDisk) -> usize {
    disk.read(FIRST_SEGMENT).unwrap().iter().rposition(|&byte| byte != 0).unwrap() + 1
}

#[test]
fn replay_gives_the_last_ballot_and_the_entries_after_cuts() {
    let (disk, mut log) = filled(30);
    let ballot = Ballot { term: Term(2), vote: Some(MemberId(3)) };
    log.write(&[Write::Ballot(ballot), entry(3, 2), entry(4, 2)]).unwrap();
    let (_, recovered) = open(&disk).unwrap();
    assert_eq!(recovered.ballot, ballot);
    assert_eq!(recovered.entries.iter().map(|entry| entry.term.0).collect::<Vec<_>>(), [1, 1, 2, 2]);
}

#[test]
fn an_unsynced_tail_cut_or_zeroed_at_any_offset_is_dropped() {
    let unsynced = || {
        let (mut disk, mut log) = filled(2);
        let start = used(&mut disk);
        disk.fail_after(Some(1));
        log.write(&[entry(3, 1)]).unwrap_err();
        disk.fail_after(None);
        (start..used(&mut disk), disk)
    };
    for offset in unsynced().0 {
        for cut in [true, false] {
            let (_, disk) = unsynced();
            disk.tamper(FIRST_SEGMENT, |file| if cut { file.truncate(offset) } else { file[offset..].fill(0) });
            let (mut log, recovered) = open(&disk).unwrap();
            assert_eq!(recovered.entries.len(), 2, "torn at {offset}");
            log.write(&[entry(3, 2)]).unwrap();
            assert_eq!(open(&disk).unwrap().1.entries[2].term, Term(2));
        }
    }
}

#[test]
fn power_loss_at_any_change_keeps_every_synced_write() {
    for (changes, seed) in (0..120).flat_map(|changes| (0..8).map(move |seed| (changes, seed))) {
        let disk = MemoryDisk::default();
        disk.fail_after(Some(changes));
        let synced = open(&disk)
            .map_or(0, |(mut log, _)| (1..).take_while(|&index| log.write(&[entry(index, 1)]).is_ok()).count());
        disk.fail_after(None);
        disk.lose_power(&mut SmallRng::seed_from_u64(seed));
        let found = open(&disk).unwrap().1.entries.len();
        assert!((synced..=synced + 1).contains(&found), "{found} entries found of {synced}");
    }
}

#[test]
fn a_flipped_bit_never_loses_an_entry_silently() {
    let mut noticed = 0;
    for offset in 0..used(&mut filled(3).0) {
        let (disk, _) = filled(3);
        disk.tamper(FIRST_SEGMENT, |file| file[offset] ^= 0x10);
        match open(&disk) {
            Ok((_, recovered)) => assert_eq!(recovered, open(&filled(3).0).unwrap().1, "flipped at {offset}"),
            Err(Error::Damaged { .. }) => noticed += 1,
            Err(other) => panic!("{other}"),
        }
    }
    assert!(noticed > 3 * 40);
}

#[test]
fn a_missing_segment_is_named() {
    let segments: Vec<String> =
        filled(30).0.list().unwrap().into_iter().filter(|name| name.ends_with(".log")).collect();
    assert!(segments.len() >= 3);
    for name in segments {
        let (mut disk, _) = filled(30);
        disk.rename(&name, "elsewhere").unwrap();
        assert_eq!(open(&disk).err().unwrap().to_string(), format!("`{name}` is damaged: it is missing"));
    }
}

#[test]
fn a_folder_of_another_cluster_or_member_is_refused_untouched() {
    let (disk, _) = filled(1);
    disk.fail_after(Some(0));
    let open = |cluster, name: &str| Log::open(disk.clone(), &Identity { cluster, name: name.into() }, 512, 1).err();
    assert!(matches!(open(2, "n1"), Some(Error::OtherCluster { found: 1, expected: 2 })));
    assert!(matches!(open(1, "n2"), Some(Error::OtherMember { .. })));
}
