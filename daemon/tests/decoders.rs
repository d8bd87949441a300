//! Runs the checks of the fuzz targets on seeded mutations of valid inputs. These tests are a separate binary because
//! they replace the global allocator to count allocations.

#[path = "../../testing/fuzz/src/checks/mod.rs"]
mod checks;

use protocol::message::LinkRow;
use protocol::message::PullReply;
use protocol::{Body, Entry, Message, Position, Term};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

/// Extreme values to splice into an input. The first five are MessagePack's largest integer and the headers of its
/// longest array, byte string, string and map. The last is a huge little-endian length.
const EXTREMES: [&[u8]; 6] = [
    b"\xcf\xff\xff\xff\xff\xff\xff\xff\xff",
    b"\xdd\xff\xff\xff\xff",
    b"\xc6\xff\xff\xff\xff",
    b"\xdb\xff\xff\xff\xff",
    b"\xdf\xff\xff\xff\xff",
    b"\xff\xff\xff\x7f",
];

fn mutate(input: &mut Vec<u8>, seeds: &[Vec<u8>], random: &mut Xoshiro256PlusPlus) {
    if input.is_empty() {
        return;
    }
    let place = random.random_range(0..input.len());
    match random.random_range(0..8) {
        0 | 1 => input[place] ^= 1 << random.random_range(0..8),
        2 | 3 => input[place] = random.random_range(0..5),
        4 => input.truncate(place),
        5 => drop(input.splice(place..=place, EXTREMES.choose(random).unwrap().iter().copied())),
        6 => drop(input.drain(place..input.len().min(place + random.random_range(1..16)))),
        _ => {
            let other = seeds.choose(random).unwrap();
            let piece = other.iter().skip(random.random_range(0..other.len())).take(random.random_range(1..64));
            input.splice(place..place, piece.copied());
        }
    }
}

fn survives_mutations(seeds: &[Vec<u8>], check: fn(&[u8]) -> bool) {
    const CASES: u64 = 20_000;
    assert!(seeds.iter().all(|seed| check(seed)), "a valid input is refused");
    let mut accepted = 0;
    for case in 0..CASES {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(case);
        let mut input = seeds.choose(random).unwrap().clone();
        (0..random.random_range(1..4)).for_each(|_| mutate(&mut input, seeds, random));
        let outcome = std::panic::catch_unwind(|| check(&input));
        accepted += u64::from(outcome.unwrap_or_else(|_| panic!("case {case}: b\"{}\"", input.escape_ascii())));
    }
    // If nearly all inputs were rejected, only the first checksum would be tested. If nearly all were accepted, the
    // mutations would be too weak.
    assert!((CASES / 50..CASES * 9 / 10).contains(&accepted), "{accepted} of {CASES} were accepted");
}

#[test]
fn mutated_frames_cause_no_panic_or_large_allocation() {
    survives_mutations(&checks::frames::seeds(), checks::frames::check);
}

#[test]
fn mutated_segments_cause_no_panic_or_large_allocation() {
    survives_mutations(&checks::segment::seeds(), checks::segment::check);
}

#[test]
fn mutated_snapshots_cause_no_panic_or_large_allocation() {
    survives_mutations(&checks::snapshot::seeds(), checks::snapshot::check);
}

#[test]
fn mutated_checkpoints_cause_no_panic_or_large_allocation() {
    survives_mutations(&checks::checkpoint::seeds(), checks::checkpoint::check);
}

#[test]
fn mutated_etcd_files_cause_no_panic_or_large_allocation() {
    survives_mutations(&checks::etcd::seeds(), checks::etcd::check);
}

/// The memory limit has a fixed part and a part that grows with the input. Mutated inputs are small, so only this test
/// exercises the second part.
#[test]
fn a_large_frame_of_the_smallest_items_stays_within_the_limit() {
    // One past a power of two, where a growing vector wastes the most.
    const ITEMS: usize = (1 << 19) + 1;
    let (term, position, entry) = (Term(0), Position::default(), Entry::new(Term(0), Body::Empty));
    let (entries, commit) = (vec![entry; ITEMS], position.index);
    for message in [
        Message::Links { rows: vec![LinkRow::default(); ITEMS], whole: true },
        Message::PullReply(PullReply {
            term,
            previous: position,
            entries,
            commit,
            end: position,
            is_log_transfer: false,
            opening: None,
        }),
        Message::HashRequest(vec![commit; ITEMS]),
    ] {
        let frame = checks::frames::frame(&rmp_serde::to_vec(&message).unwrap());
        assert!(checks::within_limit(&frame, || net::decode_frames([&frame[..]])) == Ok(vec![message]));
    }
}

#[test]
#[should_panic = "bytes of memory"]
fn the_limit_notices_a_large_allocation() {
    checks::within_limit(&[], || std::hint::black_box(vec![1u8; 5 << 20]));
}

#[test]
#[ignore = "writes valid inputs for the fuzz targets to start from"]
fn write_corpus() {
    use checks::{checkpoint, etcd, frames, segment, snapshot};
    for (target, seeds) in [
        ("checkpoint", checkpoint::seeds()),
        ("etcd", etcd::seeds()),
        ("frames", frames::seeds()),
        ("segment", segment::seeds()),
        ("snapshot", snapshot::seeds()),
    ] {
        let folder = format!("{}/../testing/fuzz/corpus/{target}", env!("CARGO_MANIFEST_DIR"));
        std::fs::create_dir_all(&folder).unwrap();
        for (number, seed) in seeds.iter().enumerate() {
            std::fs::write(format!("{folder}/seed-{number}"), seed).unwrap();
        }
    }
}
