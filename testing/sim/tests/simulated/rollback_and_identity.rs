//! Disks that are rolled back or copied, member names that are reused, and clusters that are founded twice.

use epiraft_sim::{Cluster, Setup};
use protocol::{Change, Level, MemberId, Mode, Role, StopReason, Update};

use crate::membership::{change, join, with_spares};
use crate::scenarios::{Outcome, all_but, in_every_mode, in_modes, isolate, load, millis, seconds};
use crate::snapshots::small_log;

/// Forks the log. Two members acknowledge `lost` writes while the third is down. Then one of the two is rolled back,
/// and commits `later` writes with the third. The `keeper`, which still has the lost writes, must stop when it returns.
fn fork(adjust: fn(&mut Setup), same_term: bool, lost: u64, later: u64) {
    in_modes(&Mode::ALL, 3, adjust, |mut cluster, keeper| {
        let [rolled_back, absent] = all_but(&cluster, &[keeper])[..] else { unreachable!() };
        cluster.kill(absent);
        cluster.take_image(rolled_back);
        if same_term {
            cluster.kill(keeper);
            cluster.start(keeper)?;
            cluster.campaign(keeper);
        }
        load(&mut cluster, keeper, millis(10), millis(10 * lost))?;
        cluster.kill(keeper);
        cluster.roll_back(rolled_back);
        [rolled_back, absent].into_iter().try_for_each(|member| cluster.start(member))?;
        cluster.run_until("the two have a leader", seconds(5), |cluster| cluster.leader().is_some())?;
        load(&mut cluster, absent, millis(10), millis(10 * later))?;

        cluster.start(keeper)?;
        let (read, applied) = (cluster.read(keeper), cluster.applied(keeper));
        cluster.run_until("it stops", seconds(5), |cluster| !cluster.is_running(keeper))?;
        assert!(matches!(cluster.stop_reason(keeper), Some(StopReason::Conflict(..))) && !cluster.is_done(read));
        cluster.start(keeper)?;
        assert_eq!(cluster.applied(keeper), applied, "it has not kept its files");
        cluster.expect_service(&[rolled_back, absent], seconds(5))
    });
}

#[test]
fn a_member_stops_before_it_drops_a_committed_entry_or_serves_a_forked_log() {
    for (same_term, (lost, later)) in
        [false, true].into_iter().flat_map(|same| [(1, 0), (20, 0), (1, 30)].map(|it| (same, it)))
    {
        fork(|_| {}, same_term, lost, later);
    }
}

#[test]
fn snapshots_on_either_side_do_not_hide_a_conflict() {
    for (same_term, (lost, later)) in
        [false, true].into_iter().flat_map(|same| [(100, 0), (1, 150)].map(|it| (same, it)))
    {
        fork(small_log, same_term, lost, later);
    }
}

/// The member that kept the lost entries meets a follower before it hears from the leader, and has the higher commit
/// index.
#[test]
fn a_follower_that_agrees_with_its_leader_does_not_stop_for_a_peer_that_does_not() {
    for adjust in [|_: &mut Setup| {}, small_log] {
        in_modes(&[Mode::Tree], 3, adjust, |mut cluster, leader| {
            let [keeper, absent] = all_but(&cluster, &[leader])[..] else { unreachable!() };
            cluster.members().into_iter().for_each(|member| cluster.kill(member));
            cluster.take_image(leader);
            for (follower, writing) in [(keeper, millis(1500)), (absent, millis(20))] {
                cluster.kill(keeper);
                cluster.roll_back(leader);
                [leader, follower].into_iter().try_for_each(|member| cluster.start(member))?;
                cluster.run_for(millis(200))?;
                cluster.campaign(leader);
                cluster.run_until("it leads", seconds(1), |cluster| cluster.leader() == Some(leader))?;
                load(&mut cluster, leader, millis(10), writing)?;
                cluster.run_for(seconds(1))?;
            }
            cluster.pause(leader, millis(900));
            cluster.start(keeper)?;
            cluster.run_until("it stops", seconds(5), |cluster| !cluster.is_running(keeper))?;
            assert!(cluster.is_running(absent) && cluster.trace.other_incarnation_peers > 0);
            cluster.expect_service(&[leader, absent], seconds(5))
        });
    }
}

/// Removes a member, and then rolls back one of the two members that committed the removal. All members are down
/// afterwards. Returns the rolled-back member and the removed member.
fn lose_a_removal(cluster: &mut Cluster, keeper: MemberId) -> Result<[MemberId; 2], epiraft_sim::Violation> {
    let [rolled_back, absent] = all_but(cluster, &[keeper])[..] else { unreachable!() };
    cluster.kill(absent);
    cluster.take_image(rolled_back);
    load(cluster, keeper, millis(10), millis(200))?;
    assert_eq!(change(cluster, keeper, Change::Remove(absent))?, Ok(()));
    cluster.run_for(millis(100))?;
    cluster.kill(keeper);
    cluster.roll_back(rolled_back);
    Ok([rolled_back, absent])
}

#[test]
fn the_membership_in_a_forked_log_does_not_replace_that_of_the_survivors() {
    in_every_mode(3, |mut cluster, keeper| {
        let survivors = lose_a_removal(&mut cluster, keeper)?;
        survivors.into_iter().try_for_each(|member| cluster.start(member))?;
        cluster.expect_service(&survivors[..1], seconds(8))?;
        cluster.run_for(seconds(1))?;
        cluster.start(keeper)?;
        let read = cluster.read(keeper);
        cluster.run_for(seconds(5))?;
        assert!(!cluster.is_done(read) && cluster.trace.other_incarnation_peers > 0);
        assert!(
            survivors.iter().all(|&id| cluster.is_running(id) && cluster.committed_membership(id).members().len() == 3)
        );
        cluster.expect_service(&survivors[..1], seconds(2))
    });
}

#[test]
fn a_member_that_has_been_shown_a_committed_change_elects_nobody_that_lacks_it() {
    in_modes(
        &Mode::ALL,
        3,
        |_| {},
        |mut cluster, keeper| {
            let [rolled_back, absent] = all_but(&cluster, &[keeper])[..] else { unreachable!() };
            cluster.kill(absent);
            cluster.take_image(rolled_back);
            let update = Update { id: absent, zone: Some("lost".into()), ..Update::default() };
            assert_eq!(change(&mut cluster, keeper, Change::Update(Box::new(update)))?, Ok(()));
            isolate(&mut cluster, keeper);
            cluster.roll_back(rolled_back);
            [rolled_back, absent].into_iter().try_for_each(|member| cluster.start(member))?;
            cluster.show_membership(rolled_back, keeper);
            cluster.kill(keeper);
            cluster.run_for(seconds(10))?;
            assert_eq!(cluster.leader(), None);
            Ok(())
        },
    );
}

#[test]
fn a_log_regression_costs_a_member_its_vote_until_it_has_caught_up() {
    in_every_mode(3, |mut cluster, leader| {
        let rolled_back = all_but(&cluster, &[leader])[0];
        cluster.take_image(rolled_back);
        load(&mut cluster, leader, millis(10), millis(200))?;
        cluster.roll_back(rolled_back);
        cluster.start(rolled_back)?;
        let counts = |cluster: &Cluster| cluster.committed_membership(leader).counts_in_majority(rolled_back);
        cluster.run_until("its vote is taken", seconds(2), |cluster| !counts(cluster))?;
        cluster.run_until("its vote is given back", seconds(2), counts)?;
        assert_eq!(cluster.trace.log_regressions, 1);
        Ok(())
    });
}

#[test]
fn a_log_regression_is_detected_even_if_a_peer_repairs_the_log_first() {
    let patient = |setup: &mut Setup| setup.settings.fast_failover = false;
    in_modes(&[Mode::Tree], 3, patient, |mut cluster, leader| {
        let rolled_back = all_but(&cluster, &[leader])[0];
        cluster.take_image(rolled_back);
        load(&mut cluster, leader, millis(10), millis(200))?;
        cluster.roll_back(rolled_back);
        cluster.run_for(seconds(4))?;
        cluster.pause(leader, millis(800));
        cluster.run_for(millis(10))?;
        cluster.start(rolled_back)?;
        let is_repaired = |cluster: &Cluster| cluster.applied(rolled_back) == Some(cluster.committed());
        cluster.run_until("a peer has repaired it", millis(700), is_repaired)?;
        cluster.run_until("the lapse shows", seconds(3), |cluster| cluster.trace.log_regressions == 1)
    });
}

#[test]
fn a_log_regression_is_detected_even_after_a_rollback_to_before_the_founding() -> Outcome {
    for mode in Mode::ALL {
        let mut cluster = Cluster::new(Setup::new(1, 3, mode))?;
        cluster.run_for(millis(100))?;
        cluster.members().into_iter().for_each(|member| cluster.take_image(member));
        cluster.expect_service(&cluster.members(), seconds(5))?;
        let leader = cluster.leader().expect("it serves");
        let rolled_back = all_but(&cluster, &[leader])[0];
        load(&mut cluster, leader, millis(10), millis(200))?;
        cluster.roll_back(rolled_back);
        cluster.start(rolled_back)?;
        cluster.run_until("the lapse shows", seconds(2), |cluster| cluster.trace.log_regressions == 1)?;
    }
    Ok(())
}

#[test]
fn a_founder_that_is_rolled_back_to_when_it_was_alone_is_detected() {
    in_modes(&Mode::ALL, 1, with_spares(2), |mut cluster, founder| {
        cluster.take_image(founder);
        [2, 3].into_iter().try_for_each(|spare| join(&mut cluster, founder, MemberId(spare)))?;
        cluster.expect_service(&cluster.members(), seconds(2))?;
        cluster.roll_back(founder);
        cluster.start(founder)?;
        cluster.expect_no_unnoticed_fork()?;
        assert!(
            cluster.trace.other_incarnation_peers > 0
                || matches!(cluster.stop_reason(founder), Some(StopReason::Conflict(..)))
        );
        cluster.expect_service(&[MemberId(2), MemberId(3)], seconds(2))
    });
}

#[test]
fn a_rebuilt_founder_that_founds_again_is_noticed_and_never_linked() {
    in_modes(&Mode::ALL, 1, with_spares(2), |mut cluster, founder| {
        [2, 3].into_iter().try_for_each(|spare| join(&mut cluster, founder, MemberId(spare)))?;
        cluster.expect_service(&cluster.members(), seconds(2))?;
        cluster.reinstall(founder);
        isolate(&mut cluster, founder);
        cluster.start(founder)?;
        cluster.expect_service(&[founder], seconds(5))?;
        cluster.network.heal();
        cluster.expect_no_unnoticed_fork()?;
        assert!(
            cluster.trace.other_incarnation_peers > 0 && cluster.committed_membership(founder).members().len() == 1
        );
        cluster.expect_service(&cluster.members(), seconds(2))
    });
}

/// Removes a follower while it is down, and adds machine 4 under the same name. Returns the removed follower.
fn reuse_name(cluster: &mut Cluster, leader: MemberId) -> Result<MemberId, epiraft_sim::Violation> {
    let (old, replacement) = (all_but(cluster, &[leader])[0], MemberId(4));
    cluster.kill(old);
    assert_eq!(change(cluster, leader, Change::Remove(old))?, Ok(()));
    cluster.add_named(leader, replacement, Role::Joining, old)?;
    cluster.run_until("the heir has its vote", seconds(8), |cluster| cluster.has_vote(replacement))?;
    Ok(old)
}

#[test]
fn a_removed_member_stays_removed_though_another_has_its_name() {
    in_modes(&Mode::ALL, 3, with_spares(1), |mut cluster, leader| {
        let old = reuse_name(&mut cluster, leader)?;
        cluster.start(old)?;
        cluster.run_until("it stops", seconds(2), |cluster| !cluster.is_running(old))?;
        cluster.start(old)?;
        assert!(!cluster.is_running(old) && cluster.has_vote(MemberId(4)));
        Ok(())
    });
}

#[test]
fn a_removed_member_with_an_emptied_folder_cannot_displace_its_replacement() {
    in_modes(&Mode::ALL, 3, with_spares(1), |mut cluster, leader| {
        let old = reuse_name(&mut cluster, leader)?;
        cluster.kill(MemberId(4));
        cluster.empty_disk(old);
        cluster.start(old)?;
        cluster.run_for(seconds(20))?;
        assert!(cluster.has_vote(MemberId(4)));
        Ok(())
    });
}

#[test]
fn a_removed_member_with_an_emptied_folder_cannot_displace_a_replacement_that_has_not_started() {
    in_modes(&Mode::ALL, 3, with_spares(1), |mut cluster, leader| {
        let (old, replacement) = (all_but(&cluster, &[leader])[0], MemberId(4));
        cluster.empty_disk(old);
        assert_eq!(change(&mut cluster, leader, Change::Remove(old))?, Ok(()));
        cluster.add_named(leader, replacement, Role::Joining, old)?;
        cluster.kill(replacement);
        cluster.run_for(seconds(1))?;
        cluster.start(old)?;
        cluster.run_for(seconds(20))?;
        assert_eq!(cluster.membership().member(replacement).map(|member| member.folder), Some(None));
        Ok(())
    });
}

#[test]
fn a_peer_that_missed_a_removal_does_not_stop_the_replacement_as_a_duplicate() {
    // At later levels the peer refuses the replacement anyway, until that knows the cluster's incarnation id.
    let at_first_level = |setup: &mut Setup| (setup.spares, setup.max_level) = (1, Level::FIRST);
    in_modes(&Mode::ALL, 5, at_first_level, |mut cluster, leader| {
        let followers = all_but(&cluster, &[leader]);
        let (old, behind, replacement) = (followers[0], followers[1], MemberId(6));
        for informed in all_but(&cluster, &[old, behind]) {
            [old, behind, replacement].into_iter().for_each(|other| cluster.network.cut(informed, other));
        }
        assert_eq!(change(&mut cluster, leader, Change::Remove(old))?, Ok(()));
        cluster.add_named(leader, replacement, Role::Joining, old)?;
        cluster.run_for(seconds(5))?;
        assert!(cluster.is_running(old) && cluster.is_running(replacement));
        cluster.network.heal();
        cluster.run_until("the heir has its vote", seconds(20), |cluster| cluster.has_vote(replacement))
    });
}

#[test]
fn of_two_duplicates_the_one_at_the_registered_address_stays() {
    for duplicate_first in [false, true] {
        in_every_mode(3, |mut cluster, leader| -> Outcome {
            let member = all_but(&cluster, &[leader])[0];
            if duplicate_first {
                cluster.kill(member);
            }
            let duplicate = cluster.start_duplicate(member, true)?;
            cluster.run_for(seconds(2))?;
            cluster.start(member)?;
            cluster.run_until("the duplicate stops", seconds(2), |cluster| !cluster.is_running(duplicate))?;
            cluster.expect_service(&cluster.members(), seconds(3))
        });
    }
}

#[test]
fn a_duplicate_with_an_empty_disk_stops() {
    in_every_mode(3, |mut cluster, leader| {
        let duplicate = cluster.start_duplicate(all_but(&cluster, &[leader])[0], false)?;
        cluster.run_until("the duplicate stops", seconds(3), |cluster| !cluster.is_running(duplicate))?;
        cluster.expect_service(&cluster.members(), seconds(3))
    });
}
