//! Finding a damaged value, and repairing it with a peer's copy.

use bytes::Bytes;
use epiraft_sim::{Cluster, Request, Setup};
use kv::{Command, Compare, KeyRange, Operation, Put, Relation, Target, Txn};
use protocol::{MemberId, Mode};

use crate::scenarios::{Outcome, all_but, in_modes, isolate, seconds};
use crate::snapshots::{caught_up, small_log};

const KEYS: [&str; 4] = ["a", "b", "c", "d"];

/// The value is too large for the cache, and large enough to cause a checkpoint.
fn value_of(key: &str) -> Bytes {
    key.repeat(5000).into()
}

fn commit(cluster: &mut Cluster, member: MemberId, command: &Command) -> Outcome {
    let request = cluster.command(member, command);
    cluster.wait_for(request)?;
    assert!(cluster.is_done(request));
    Ok(())
}

/// Writes the keys, and waits for the checkpoints that move their values to disk.
fn store_values(cluster: &mut Cluster, leader: MemberId) -> Outcome {
    KEYS.into_iter().try_for_each(|key| commit(cluster, leader, &Command::put(key.into(), value_of(key))))?;
    cluster.run_for(seconds(2))
}

/// After its first pass, the scrub then runs only if a peer reports damage.
fn rare_scrub(setup: &mut Setup) {
    small_log(setup);
    setup.scrub_interval = seconds(3600);
}

/// Sends a txn that sets `a` to "equal" if it has its first value, and otherwise to "different".
fn compare_value(cluster: &mut Cluster, member: MemberId) -> Request {
    let put =
        |value: &'static str| vec![Operation::Put(Put { key: "a".into(), value: value.into(), ..Put::default() })];
    let compare =
        Compare { keys: KeyRange::single("a".into()), relation: Relation::Equal, target: Target::Value(value_of("a")) };
    cluster.command(
        member,
        &Command::Txn(Txn { compares: vec![compare], success: put("equal"), failure: put("different") }),
    )
}

/// Checks that the repair has reached the disk, and that it has cost the member neither its folder nor its vote.
fn assert_whole_after_a_power_cut(cluster: &mut Cluster, member: MemberId) -> Outcome {
    let folder = cluster.folder(member);
    cluster.run_for(seconds(2))?;
    cluster.cut_power(member);
    cluster.start(member)?;
    assert_eq!((cluster.unreadable_values(member), cluster.folder(member)), (0, folder));
    assert!(cluster.has_vote(member) && cluster.trace.repaired_disks == 0);
    Ok(())
}

#[test]
fn the_scrub_alone_finds_a_damaged_value_and_a_peer_supplies_it() {
    in_modes(&Mode::ALL, 3, small_log, |mut cluster, leader| {
        store_values(&mut cluster, leader)?;
        cluster.trace.restores = 0;
        for (member, repairs) in [(all_but(&cluster, &[leader])[0], 1), (leader, 2)] {
            cluster.damage_value(member, "b");
            let within = cluster.setup.scrub_interval + seconds(3);
            cluster.run_until("it is repaired", within, |cluster| cluster.trace.repaired_values == repairs)?;
            assert_eq!(cluster.value(member, "b"), Some(value_of("b")));
            assert_whole_after_a_power_cut(&mut cluster, member)?;
        }
        assert_eq!(cluster.trace.restores, 0);
        Ok(())
    });
}

#[test]
fn two_members_with_different_damaged_values_repair_each_other() {
    in_modes(&Mode::ALL, 3, small_log, |mut cluster, leader| {
        let [follower, down] = all_but(&cluster, &[leader])[..] else { unreachable!() };
        store_values(&mut cluster, leader)?;
        cluster.kill(down);
        cluster.damage_value(leader, "a");
        cluster.damage_value(follower, "b");
        cluster.run_until("both are repaired", seconds(8), |cluster| cluster.trace.repaired_values == 2)?;
        cluster.expect_service(&[leader, follower], seconds(1))?;
        [follower, leader].into_iter().try_for_each(|member| assert_whole_after_a_power_cut(&mut cluster, member))
    });
}

#[test]
fn an_applier_that_needs_a_damaged_value_waits_for_the_repair() {
    for is_leader in [false, true] {
        in_modes(&Mode::ALL, 3, rare_scrub, |mut cluster, leader| {
            let member = if is_leader { leader } else { all_but(&cluster, &[leader])[0] };
            store_values(&mut cluster, leader)?;
            cluster.damage_value(member, "a");
            let txn = compare_value(&mut cluster, member);
            cluster.run_until("the txn is answered", seconds(3), |cluster| cluster.is_done(txn))?;
            assert!(cluster.trace.blocked_applies > 0);
            assert_eq!((cluster.value(member, "a"), cluster.trace.repaired_values), (Some("equal".into()), 1));
            assert_whole_after_a_power_cut(&mut cluster, member)
        });
    }
}

#[test]
fn a_member_that_restarts_while_its_applier_waits_goes_on_waiting_and_is_repaired() {
    in_modes(&Mode::ALL, 3, rare_scrub, |mut cluster, leader| {
        let member = all_but(&cluster, &[leader])[0];
        store_values(&mut cluster, leader)?;
        cluster.damage_value(member, "a");
        compare_value(&mut cluster, leader);
        cluster.run_until("the applier waits", seconds(1), |cluster| cluster.trace.blocked_applies > 0)?;
        // The member waits for longer than it would if a peer had compacted the value away.
        isolate(&mut cluster, member);
        cluster.run_for(seconds(12))?;
        cluster.kill(member);
        cluster.start(member)?;
        cluster.run_for(seconds(2))?;
        assert_eq!(cluster.value(member, "a"), None);
        cluster.network.heal();
        cluster.run_until("it catches up", seconds(5), caught_up(member))?;
        assert_eq!((cluster.value(member, "a"), cluster.trace.repaired_values), (Some("equal".into()), 1));
        assert_whole_after_a_power_cut(&mut cluster, member)
    });
}

#[test]
fn a_member_fetches_the_whole_state_if_its_peers_have_compacted_the_value_that_it_needs() {
    in_modes(&Mode::ALL, 3, rare_scrub, |mut cluster, leader| {
        let member = all_but(&cluster, &[leader])[0];
        store_values(&mut cluster, leader)?;
        let folder = cluster.folder(member);
        cluster.damage_value(member, "a");
        // The stall keeps the member from asking for the value before the compaction.
        cluster.stall_disk(member, seconds(1));
        let txn = compare_value(&mut cluster, leader);
        cluster.wait_for(txn)?;
        commit(&mut cluster, leader, &Command::put("e".into(), "later".into()))?;
        let compaction = Command::Compact(cluster.revision());
        commit(&mut cluster, leader, &compaction)?;
        cluster.run_until("it gives up its folder", seconds(15), |cluster| cluster.trace.repaired_disks == 1)?;
        cluster.run_until("it votes again", seconds(10), |cluster| {
            cluster.has_vote(member) && caught_up(member)(cluster)
        })?;
        assert!(cluster.trace.blocked_applies > 0 && cluster.trace.restores > 0 && cluster.folder(member) != folder);
        assert_eq!((cluster.value(member, "a"), cluster.unreadable_values(member)), (Some("equal".into()), 0));
        Ok(())
    });
}

/// Commits a txn that needs a value which is damaged at `member`, and compacts that value away before `member` can ask.
fn lose_needed_value(cluster: &mut Cluster, member: MemberId, other: MemberId) -> Outcome {
    cluster.damage_value(member, "a");
    let txn = compare_value(cluster, other);
    cluster.wait_for(txn)?;
    commit(cluster, other, &Command::put("e".into(), "later".into()))?;
    let compaction = Command::Compact(cluster.revision());
    commit(cluster, other, &compaction)
}

#[test]
fn a_member_that_the_quorum_needs_keeps_its_folder_although_its_value_is_lost() {
    in_modes(&[Mode::Tree], 2, rare_scrub, |mut cluster, leader| {
        let member = all_but(&cluster, &[leader])[0];
        store_values(&mut cluster, leader)?;
        lose_needed_value(&mut cluster, member, leader)?;
        cluster.run_for(seconds(20))?;
        assert!(cluster.trace.blocked_applies > 10 && cluster.trace.repaired_values == 0 && cluster.is_running(member));
        commit(&mut cluster, leader, &Command::put("f".into(), "still served".into()))
    });
}

#[test]
fn a_leader_whose_applier_waits_hands_over() {
    in_modes(&Mode::ALL, 3, rare_scrub, |mut cluster, leader| {
        store_values(&mut cluster, leader)?;
        let other = all_but(&cluster, &[leader])[0];
        lose_needed_value(&mut cluster, leader, other)?;
        cluster.run_until("another member leads", seconds(7), |cluster| {
            cluster.leader().is_some_and(|now| now != leader)
        })?;
        assert_eq!((cluster.trace.repaired_disks, cluster.trace.repaired_values), (0, 0));
        Ok(())
    });
}

#[test]
fn a_member_whose_applier_waits_restarts_on_a_later_snapshot_and_keeps_its_folder() {
    in_modes(&[Mode::Tree], 3, rare_scrub, |mut cluster, leader| {
        let member = all_but(&cluster, &[leader])[0];
        store_values(&mut cluster, leader)?;
        let folder = cluster.folder(member);
        lose_needed_value(&mut cluster, member, leader)?;
        isolate(&mut cluster, member);
        (0..2).try_for_each(|_| store_values(&mut cluster, leader))?;
        cluster.network.heal();
        cluster.run_until("it catches up", seconds(5), caught_up(member))?;
        assert!(cluster.trace.blocked_applies > 0 && cluster.trace.repaired_values == 0);
        assert_eq!((cluster.folder(member), cluster.unreadable_values(member)), (folder, 0));
        Ok(())
    });
}

#[test]
fn sources_do_not_pass_on_their_damaged_values_and_are_repaired_themselves() {
    in_modes(&Mode::ALL, 3, rare_scrub, |mut cluster, leader| {
        let [late, follower] = all_but(&cluster, &[leader])[..] else { unreachable!() };
        cluster.kill(late);
        store_values(&mut cluster, leader)?;
        cluster.damage_value(leader, "a");
        cluster.damage_value(follower, "b");
        cluster.start(late)?;
        cluster.run_until("it has a snapshot", seconds(10), |cluster| cluster.trace.restores > 0)?;
        assert_eq!(cluster.unreadable_values(late), 0);
        assert!(cluster.trace.sent.contains_key(&(late, "spoiled")));
        cluster.run_until("a source is repaired", seconds(3), |cluster| cluster.trace.repaired_values > 0)?;
        cluster.run_until("it catches up", seconds(3), caught_up(late))?;
        assert!(KEYS.into_iter().all(|key| cluster.value(late, key) == Some(value_of(key))));
        Ok(())
    });
}
