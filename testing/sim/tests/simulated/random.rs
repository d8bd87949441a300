//! Runs with random faults. The real state machines must pass them, and each planted bug must be caught.

use epiraft_sim::chaos::{self, Plan, Summary};
use epiraft_sim::{Bug, graphs};
use protocol::Mode;

fn assert_seeds_pass(members: usize, seeds: u64) {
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
fn one_member_survives_random_faults() {
    assert_seeds_pass(1, 25);
}

#[test]
fn two_members_survive_random_faults() {
    assert_seeds_pass(2, 15);
}

#[test]
fn three_members_survive_random_faults() {
    assert_seeds_pass(3, 30);
}

#[test]
fn five_members_survive_random_faults() {
    assert_seeds_pass(5, 20);
}

/// These seeds once reached rare states. If the fault generator changes, they produce other runs, and new seeds must be
/// found with `epiraft-sim`.
#[test]
fn the_seeds_that_reached_rare_states_pass() {
    for (state, seed, members, mode) in [
        ("a leader is shown votes from an earlier life of its term", 10790, 5, Mode::GossipCommit),
        ("a newcomer restarts with its record in the log, and an older membership committed", 22335, 3, Mode::Tree),
        ("the gap before an early round is filled from another history", 26791, 2, Mode::Tree),
        ("a member with no committed membership meets an heir and its namesake", 61763, 4, Mode::Tree),
        ("an heir meets a peer that is still linked to its namesake", 68475, 1, Mode::Tree),
        ("a founder that offered an old level dies before the founding entry", 86412, 3, Mode::Raft),
        ("a segment of format 1 is cut while the next one is still empty", 90371, 3, Mode::Tree),
    ] {
        chaos::run(Plan { seed, members, mode, bug: None }).unwrap_or_else(|violation| panic!("{state}: {violation}"));
    }
}

#[test]
fn fifty_one_members_survive_random_faults() {
    assert_seeds_pass(51, 3);
}

#[test]
#[ignore = "a long run"]
fn small_clusters_survive_random_faults_with_more_seeds() {
    for (members, seeds) in [(2, 50), (3, 120), (5, 80)] {
        assert_seeds_pass(members, seeds);
    }
}

#[test]
fn every_connected_majority_serves_on_changing_random_graphs() {
    assert_graphs_serve(&[(3, 15), (4, 10), (5, 15), (9, 10), (20, 3)]);
}

#[test]
#[ignore = "a long run"]
fn every_connected_majority_serves_on_more_and_larger_random_graphs() {
    assert_graphs_serve(&[(3, 60), (4, 40), (5, 60), (9, 40), (20, 10), (51, 3), (101, 2)]);
}

/// Each pair holds a number of members, and how many seeds to run at that size.
fn assert_graphs_serve(runs: &[(usize, u64)]) {
    for &(members, seeds) in runs {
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
    assert!(runs.iter().any(|run| run.failed_disk_calls > 0 && !run.unsurvivable));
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

#[test]
fn the_random_faults_reach_forks_duplicates_upgrades_leases_and_watches() {
    let plan = |seed| Plan { seed, members: [1, 3][seed as usize % 2], mode: Mode::Tree, bug: None };
    type Reached = fn(&Summary) -> bool;
    let reached: [(&str, Reached); 14] = [
        ("a wreck", |run| run.unsurvivable),
        ("a rise in level", |run| run.raised_level),
        ("a lapse", |run| run.log_regressions > 0),
        ("a conflict", |run| run.conflicts > 0),
        ("two histories", |run| run.other_incarnation_peers > 0),
        ("a twin", |run| run.duplicates > 0),
        ("an expired lease", |run| run.expired_leases > 0),
        ("a trial of leases under load", |run| run.tried_leases),
        ("a watch", |run| run.watched_changes > 0),
        ("a suspected leader", |run| run.suspicions > 0),
        ("a partial count", |run| run.partial_counts > 0),
        ("a merge of value files", |run| run.merged_bytes > 0),
        ("a repaired value", |run| run.repaired_values > 0),
        ("entries that are read from disk for a peer", |run| run.log_reads > 0),
    ];
    let mut left = Vec::from(reached);
    for seed in 0..3000 {
        let run = chaos::run(plan(seed)).unwrap_or_else(|violation| panic!("{:?}: {violation}", plan(seed)));
        left.retain(|(_, shows)| !shows(&run));
        if left.is_empty() {
            return;
        }
    }
    panic!("no run had {:?}", Vec::from_iter(left.iter().map(|(what, _)| what)));
}

fn assert_caught(bug: Bug, mode: Mode, members: usize) {
    assert_caught_as(bug, mode, members, &["committed", "no majority"]);
}

/// Tries seeds until the planted `bug` causes a violation whose text contains one of `signs`. Other violations do not
/// count, because they can end a run before the bug has done its harm.
fn assert_caught_as(bug: Bug, mode: Mode, members: usize, signs: &[&str]) {
    let run = |seed, bug| chaos::run(Plan { seed, members, mode, bug });
    let (seed, violation) = (0..3000)
        .filter_map(|seed| Some((seed, run(seed, Some(bug)).err()?)))
        .find(|(_, violation)| signs.iter().any(|sign| violation.0.contains(sign)))
        .unwrap_or_else(|| panic!("{bug:?} got through"));
    println!("{bug:?} was caught after {} seeds: {violation}", seed + 1);
    run(seed, None).expect("the same seed is clean without the bug");
}

#[test]
fn a_missing_fence_is_caught() {
    assert_caught(Bug::NoFence, Mode::Raft, 3);
}

#[test]
fn acknowledging_before_the_sync_is_caught() {
    assert_caught(Bug::AckBeforeSync, Mode::Gossip, 3);
}

#[test]
fn a_bitmap_kept_across_terms_is_caught() {
    assert_caught(Bug::KeptBitmap, Mode::GossipCommit, 5);
}

#[test]
fn a_relay_that_acknowledges_for_its_children_is_caught() {
    assert_caught(Bug::RelayAcksForChildren, Mode::Tree, 5);
}

#[test]
fn a_read_without_a_barrier_is_caught() {
    assert_caught_as(Bug::NoBarrier, Mode::Tree, 3, &["saw entry"]);
}

#[test]
fn a_read_that_trusts_the_leaders_commit_index_is_caught() {
    assert_caught_as(Bug::CommitIndexSuffices, Mode::Tree, 3, &["saw entry"]);
}

#[test]
fn a_vote_that_counts_by_name_is_caught() {
    assert_caught(Bug::TrustedName, Mode::Raft, 3);
}

#[test]
fn a_second_founding_by_an_emptied_member_is_caught() {
    assert_caught_as(Bug::NoServedMarker, Mode::Tree, 1, &["founds a second cluster", "two histories", "splices"]);
}

#[test]
fn matching_entries_by_term_and_index_alone_is_caught() {
    assert_caught_as(Bug::NoNonce, Mode::Raft, 3, &["splices", "two histories"]);
}
