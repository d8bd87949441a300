//! Adding, promoting, readdressing and removing members.

use std::time::Duration;

use epiraft_sim::{Answer, Cluster, Setup, Violation};
use protocol::{Change, ChangeError, MemberId, Mode, Role, Update};

use crate::scenarios::{Outcome, all_but, in_every_mode, in_modes, load, millis, seconds};
use crate::snapshots::small_log;

pub fn with_spares(spares: usize) -> impl Fn(&mut Setup) {
    move |setup| {
        small_log(setup);
        setup.spares = spares;
    }
}

pub fn change(cluster: &mut Cluster, at: MemberId, change: Change) -> Result<Result<(), ChangeError>, Violation> {
    let request = cluster.change(at, change);
    match cluster.wait_for(request)? {
        Answer::Done(_) => Ok(Ok(())),
        Answer::Refused(error) => Ok(Err(error)),
        Answer::Failed(error) => Err(Violation(format!("a change failed: {error}\n{}", cluster.describe()))),
    }
}

pub fn join(cluster: &mut Cluster, at: MemberId, spare: MemberId) -> Outcome {
    cluster.add(at, spare, Role::Joining)?;
    cluster.run_until("the newcomer has its vote", seconds(8), |cluster| cluster.has_vote(spare))
}

#[test]
fn a_cluster_grows_and_then_sheds_all_its_first_members() {
    in_modes(&Mode::ALL, 3, with_spares(6), |mut cluster, leader| {
        for spare in (4..=9).map(MemberId) {
            load(&mut cluster, leader, millis(10), millis(100))?;
            join(&mut cluster, leader, spare)?;
        }
        for leaving in (1..=6).map(MemberId) {
            assert_eq!(change(&mut cluster, MemberId(9), Change::Remove(leaving))?, Ok(()));
            cluster.expect_service(&cluster.members(), seconds(3))?;
        }
        cluster.run_until("the removed have stopped", seconds(5), |cluster| {
            (1..=6).all(|id| !cluster.is_running(MemberId(id)))
        })
    });
}

#[test]
fn a_member_that_slept_through_the_replacement_of_all_others_finds_its_way_back() {
    in_modes(&Mode::ALL, 3, with_spares(3), |mut cluster, leader| {
        let [sleeper, other] = all_but(&cluster, &[leader])[..] else { unreachable!() };
        cluster.kill(sleeper);
        (4..=6).try_for_each(|spare| join(&mut cluster, leader, MemberId(spare)))?;
        for leaving in [leader, other] {
            assert_eq!(change(&mut cluster, MemberId(6), Change::Remove(leaving))?, Ok(()));
            cluster.kill(leaving);
        }
        cluster.start(sleeper)?;
        cluster.expect_service(&[sleeper], seconds(8))
    });
}

#[test]
fn a_removed_leader_steps_down_and_a_removed_member_disturbs_nobody() {
    in_every_mode(5, |mut cluster, leader| {
        let [absent, asker, ..] = all_but(&cluster, &[leader])[..] else { unreachable!() };
        assert_eq!(change(&mut cluster, asker, Change::Remove(leader))?, Ok(()));
        assert!(cluster.leader().is_some_and(|next| next != leader));
        let absent = if cluster.leader() == Some(absent) { asker } else { absent };
        cluster.kill(absent);
        let (next, terms) = (cluster.leader().expect("a leader"), cluster.terms_led());
        assert_eq!(change(&mut cluster, next, Change::Remove(absent))?, Ok(()));
        cluster.start(absent)?;
        cluster.campaign(absent);
        load(&mut cluster, next, millis(50), seconds(5))?;
        assert!(cluster.terms_led() == terms && !cluster.is_running(absent) && !cluster.is_running(leader));
        Ok(())
    });
}

#[test]
fn a_learners_role_and_address_survive_a_snapshot_and_a_restart() {
    in_modes(&Mode::ALL, 3, with_spares(1), |mut cluster, leader| {
        let learner = MemberId(4);
        let restart = |cluster: &mut Cluster, role, address: &str| {
            load(cluster, learner, millis(10), millis(600))?;
            let members = cluster.members();
            assert!(members.iter().all(|&id| cluster.log_base(id) > cluster.membership().index()));
            members.iter().for_each(|&id| cluster.cut_power(id));
            members.iter().try_for_each(|&id| cluster.start(id))?;
            for &id in &members {
                let found = cluster.committed_membership(id).member(learner).expect("the learner");
                assert_eq!((found.role, found.address.as_str()), (role, address));
            }
            cluster.expect_service(&members, seconds(8))
        };
        let added = cluster.add(leader, learner, Role::Learner)?;
        cluster.wait_for(added)?;
        cluster.expect_service(&[learner], seconds(5))?;
        let moved = Update { id: learner, address: Some("elsewhere".into()), ..Update::default() };
        assert_eq!(change(&mut cluster, leader, Change::Update(Box::new(moved)))?, Ok(()));
        restart(&mut cluster, Role::Learner, "elsewhere")?;
        assert_eq!(change(&mut cluster, leader, Change::Promote(learner))?, Ok(()));
        restart(&mut cluster, Role::Voter, "elsewhere")
    });
}

#[test]
fn a_learner_adds_nothing_to_a_majority() {
    in_modes(&Mode::ALL, 2, with_spares(1), |mut cluster, leader| {
        let (learner, follower) = (MemberId(3), all_but(&cluster, &[leader])[0]);
        let added = cluster.add(leader, learner, Role::Learner)?;
        cluster.wait_for(added)?;
        cluster.expect_service(&[learner], seconds(5))?;
        cluster.kill(follower);
        let write = cluster.write(leader);
        assert!(matches!(cluster.wait_for(write)?, Answer::Failed(_)));
        Ok(())
    });
}

#[test]
fn a_change_that_would_lose_the_quorum_is_refused() {
    in_modes(&Mode::ALL, 3, with_spares(1), |mut cluster, leader| {
        let [dead, alive] = all_but(&cluster, &[leader])[..] else { unreachable!() };
        let added = cluster.add(leader, MemberId(4), Role::Learner)?;
        cluster.wait_for(added)?;
        cluster.expect_service(&[MemberId(4)], seconds(5))?;
        cluster.run_for(millis(300))?;
        [dead, MemberId(4)].into_iter().for_each(|id| cluster.kill(id));
        assert_eq!(change(&mut cluster, alive, Change::Remove(alive))?, Err(ChangeError::WouldLoseQuorum));
        assert_eq!(change(&mut cluster, alive, Change::Remove(leader))?, Err(ChangeError::WouldLoseQuorum));
        assert_eq!(change(&mut cluster, alive, Change::Promote(MemberId(4)))?, Err(ChangeError::NotCaughtUp));
        assert_eq!(change(&mut cluster, alive, Change::Remove(dead))?, Ok(()));
        cluster.expect_service(&[leader, alive], seconds(1))
    });
}

#[test]
fn the_quorum_check_of_a_change_ignores_replies_from_before_the_change() {
    // In these modes every heartbeat is answered.
    in_modes(&[Mode::Raft, Mode::Gossip], 3, with_spares(0), |mut cluster, leader| {
        let [distant, near] = all_but(&cluster, &[leader])[..] else { unreachable!() };
        cluster.network.set_delay(leader, distant, millis(300));
        cluster.run_for(seconds(1))?;
        // The last three heartbeat replies of this member are still in flight when it dies.
        cluster.kill(distant);
        assert_eq!(change(&mut cluster, leader, Change::Remove(near))?, Err(ChangeError::WouldLoseQuorum));
        cluster.expect_service(&[leader, near], seconds(1))
    });
}

#[test]
fn a_disk_is_not_spared_while_a_leader_counts_on_it_for_a_change() {
    in_every_mode(3, |mut cluster, leader| {
        let [stays, leaves] = all_but(&cluster, &[leader])[..] else { unreachable!() };
        assert!(cluster.can_spare_disk(stays));
        cluster.network.set_delay(leader, stays, millis(50));
        cluster.change(leader, Change::Remove(leaves));
        cluster.run_for(millis(25))?;
        assert!(cluster.newest_members(leader).member(leaves).is_some() && !cluster.can_spare_disk(stays));
        Ok(())
    });
}

#[test]
fn votes_asked_for_under_one_membership_are_not_counted_under_another() {
    in_modes(
        &[Mode::Raft],
        5,
        |setup| setup.redial_time = millis(0),
        |mut cluster, first| {
            let [second, third, rival, backer] = all_but(&cluster, &[first])[..] else { unreachable!() };
            cluster.kill(first);
            cluster.start(first)?;
            // Start two campaigns in one term. The backer's vote reaches the rival only after 900 ms.
            cluster.network.keep_only([(first, second), (first, third), (rival, backer)]);
            cluster.network.set_delay(rival, backer, millis(450));
            [first, rival].into_iter().for_each(|id| cluster.campaign(id));
            cluster.run_for(millis(460))?;
            cluster.network.keep_only([(first, second), (first, third), (first, backer)]);
            for leaving in [second, third] {
                assert_eq!(change(&mut cluster, first, Change::Remove(leaving))?, Ok(()));
            }
            cluster.show_membership(rival, first);
            cluster.run_for(seconds(1))?;
            assert_eq!(cluster.leader(), Some(first));
            Ok(())
        },
    );
}

#[test]
fn entries_before_a_change_commit_when_only_the_new_membership_has_a_majority() {
    // With slow syncs, writes are still under way when the change is appended.
    in_modes(
        &Mode::ALL,
        4,
        |setup| setup.sync_time = millis(10),
        |mut cluster, leader| {
            let [leaving, successor, other] = all_but(&cluster, &[leader])[..] else { unreachable!() };
            cluster.kill(leaving);
            // A write and the change reach both remaining followers. The leader dies before they learn that either has
            // committed.
            cluster.change(leader, Change::Remove(leaving));
            let has_change = |cluster: &Cluster, id| cluster.newest_members(id).member(leaving).is_none();
            while !has_change(&cluster, leader) {
                cluster.write(leader);
                cluster.run_for(Duration::from_micros(100))?;
            }
            [successor, other].into_iter().for_each(|id| cluster.network.block(id, leader));
            cluster.network.cut(successor, other);
            cluster.run_until("it is sent", seconds(1), |cluster| {
                has_change(cluster, successor) && has_change(cluster, other)
            })?;
            cluster.kill(leader);
            cluster.network.heal();
            assert!(cluster.committed().next() < cluster.newest_members(successor).index());
            cluster.expect_service(&[successor, other], seconds(8))
        },
    );
}
