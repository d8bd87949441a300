//! Random runs: clean with the real machines, and not clean with a planted bug.

use epiraft_sim::chaos::{self, Plan};
use epiraft_sim::{Bug, graphs};
use protocol::Mode;

fn clean(members: usize, seeds: u64) {
    for mode in Mode::ALL {
        let mut terms_led = 0;
        for seed in 0..seeds {
            let plan = Plan { seed, members, mode, bug: None };
            terms_led += chaos::run(plan).unwrap_or_else(|violation| panic!("{plan:?}: {violation}")).terms_led;
        }
        assert!(terms_led as u64 > seeds, "the faults in mode {mode} never changed a leader");
    }
}

#[test]
fn one_member() {
    clean(1, 25);
}

#[test]
fn two_members() {
    clean(2, 50);
}

#[test]
fn three_members() {
    clean(3, 120);
}

#[test]
fn five_members() {
    clean(5, 80);
}

#[test]
fn fifty_one_members() {
    clean(51, 3);
}

#[test]
fn every_connected_majority_serves_on_changing_random_graphs() {
    for (members, seeds) in [(3, 60), (4, 40), (5, 60), (9, 40), (20, 10), (51, 3), (101, 2)] {
        for seed in 0..seeds {
            graphs::run(seed, members)
                .unwrap_or_else(|violation| panic!("{members} members, seed {seed}: {violation}"));
        }
    }
}

#[test]
fn the_random_faults_reach_snapshots_repairs_and_changes_of_membership() {
    let runs: Vec<_> =
        (0..60).map(|seed| chaos::run(Plan { seed, members: 4, mode: Mode::Tree, bug: None }).unwrap()).collect();
    assert!(runs.iter().any(|run| run.restores > 0) && runs.iter().any(|run| run.repaired_disks > 0));
    assert!(runs.iter().any(|run| run.members > 4) && runs.iter().any(|run| run.members < 4));
}

#[test]
fn one_seed_gives_one_run() {
    for mode in Mode::ALL {
        let narration = |seed| chaos::run_traced(Plan { seed, members: 5, mode, bug: None }, true);
        assert_eq!(narration(7), narration(7));
        assert_ne!(narration(7), narration(8));
    }
}

fn caught(bug: Bug, mode: Mode, members: usize) {
    let run = |seed, bug| chaos::run(Plan { seed, members, mode, bug });
    let (seed, violation) = (0..3000)
        .find_map(|seed| Some((seed, run(seed, Some(bug)).err()?)))
        .unwrap_or_else(|| panic!("{bug:?} got through"));
    println!("{bug:?} was caught after {} seeds: {violation}", seed + 1);
    assert!(
        violation.0.contains("committed") || violation.0.contains("no majority"),
        "not a loss of data: {violation}"
    );
    run(seed, None).expect("the same seed is clean without the bug");
}

#[test]
fn a_missing_fence_is_caught() {
    caught(Bug::NoFence, Mode::Raft, 3);
}

#[test]
fn acknowledging_before_the_sync_is_caught() {
    caught(Bug::AckBeforeSync, Mode::Gossip, 3);
}

#[test]
fn a_bitmap_kept_across_terms_is_caught() {
    caught(Bug::KeptBitmap, Mode::GossipCommit, 5);
}
