//! Leadership transfer, and the priorities that decide which member leads.

use epiraft_sim::{Cluster, Setup};
use protocol::{Change, MemberId, Mode, Priority, Update};

use crate::scenarios::{Outcome, all_but, in_every_mode, in_modes, in_tree, isolate, load, millis, seconds};

fn priorities(values: &[u8]) -> impl Fn(&mut Setup) {
    move |setup| setup.members.iter_mut().zip(values).for_each(|(member, &value)| member.priority = Priority(value))
}

#[test]
fn a_leader_that_stops_hands_over_and_no_write_fails() {
    in_every_mode(7, |mut cluster, leader| {
        let followers = all_but(&cluster, &[leader]);
        // Kill the member that would be the first choice as successor.
        cluster.kill(followers[0]);
        (0..20).for_each(|_| _ = cluster.write(leader));
        cluster.retire(leader);
        let taken = load(&mut cluster, followers[1], millis(1), millis(100))?;
        assert!(taken[taken.len() - 1] < millis(100), "a write took {:?}", taken.last());
        assert!(cluster.leader().is_some_and(|next| next != leader));
        Ok(())
    });
}

#[test]
fn a_hand_over_probes_a_few_members_and_more_if_those_are_dead() {
    for dead in [0, 24] {
        in_tree(51, |mut cluster, leader| {
            all_but(&cluster, &[leader]).into_iter().take(dead).for_each(|id| cluster.kill(id));
            cluster.run_for(seconds(5))?;
            cluster.trace.sent.clear();
            cluster.retire(leader);
            cluster.run_until("another leads", millis(200), |cluster| {
                cluster.leader().is_some_and(|next| next != leader)
            })?;
            let direct = cluster.trace.sent[&(leader, "append")];
            assert!(dead > 0 || direct < 10, "{direct} direct messages");
            Ok(())
        });
    }
}

#[test]
fn a_write_held_back_by_a_hand_over_does_not_wait_for_a_round_to_announce_the_new_term() {
    in_tree(15, |mut cluster, leader| {
        let origin = *all_but(&cluster, &[leader]).last().expect("a follower");
        cluster.retire(leader);
        cluster
            .run_until("it invites", millis(10), |cluster| cluster.trace.sent.contains_key(&(leader, "take_over")))?;
        let write = cluster.write(origin);
        // The next round would start a tenth of a heartbeat after the new leader's first entry commits, which is later
        // than this.
        cluster.run_until("it is served", millis(10), |cluster| cluster.is_done(write))
    });
}

#[test]
fn handing_over_to_a_member_that_is_cut_off_costs_nothing() {
    in_every_mode(3, |mut cluster, leader| {
        let follower = all_but(&cluster, &[leader])[0];
        isolate(&mut cluster, follower);
        cluster.run_for(millis(10))?;
        cluster.hand_over(leader, follower);
        let taken = load(&mut cluster, leader, millis(10), seconds(3))?;
        assert!(taken[taken.len() - 1] < millis(50));
        assert_eq!(cluster.leader(), Some(leader));
        Ok(())
    });
}

#[test]
fn an_answer_from_before_a_hand_over_began_chooses_no_successor() {
    in_modes(
        &[Mode::Raft, Mode::Gossip],
        3,
        |_| {},
        |mut cluster, leader| {
            let distant = all_but(&cluster, &[leader])[0];
            cluster.network.set_delay(leader, distant, millis(300));
            cluster.run_for(seconds(1))?;
            // The last three heartbeat replies of this member are still in flight when it dies.
            cluster.kill(distant);
            cluster.hand_over(leader, distant);
            cluster.run_for(millis(150))?;
            let taken = load(&mut cluster, leader, millis(10), seconds(1))?;
            assert!(taken[taken.len() - 1] < millis(50));
            Ok(())
        },
    );
}

#[test]
fn writes_held_for_a_successor_that_then_dies_are_served_in_half_a_timeout() {
    in_every_mode(3, |mut cluster, leader| {
        let successor = all_but(&cluster, &[leader])[0];
        cluster.hand_over(leader, successor);
        cluster.run_until("it is invited", millis(100), |cluster| {
            cluster.trace.sent.contains_key(&(leader, "take_over"))
        })?;
        cluster.kill(successor);
        let taken = load(&mut cluster, leader, millis(10), seconds(1))?;
        assert!(taken[taken.len() - 1] < millis(550));
        Ok(())
    });
}

#[test]
fn the_highest_priority_that_is_up_comes_to_lead() {
    in_modes(&Mode::ALL, 5, priorities(&[0, 50, 100, 150, 200]), |mut cluster, _| {
        for (dead, expected) in [(None, 5), (Some(5), 4), (Some(4), 3)] {
            dead.into_iter().for_each(|id| cluster.kill(MemberId(id)));
            cluster.expect_service(&[MemberId(1)], seconds(4))?;
            cluster.run_for(seconds(5))?;
            assert_eq!(cluster.leader(), Some(MemberId(expected)));
            // The leader keeps probing the dead members of higher priority, which must delay no write.
            assert!(
                load(&mut cluster, MemberId(1), millis(20), seconds(10))?.into_iter().all(|taken| taken < millis(60))
            );
        }
        cluster.start(MemberId(5))?;
        cluster
            .run_until("the preferred member leads again", seconds(6), |cluster| cluster.leader() == Some(MemberId(5)))
    });
}

#[test]
fn a_member_that_may_never_lead_transfers_its_log_to_one_that_may() {
    in_modes(&Mode::ALL, 3, priorities(&[0, 100, 100]), |mut cluster, leader| {
        let (never, behind) = (MemberId(1), all_but(&cluster, &[MemberId(1), leader])[0]);
        cluster.kill(behind);
        let writes: Vec<_> = (0..30).map(|_| cluster.write_bytes(leader, 100_000)).collect();
        cluster.run_until("they commit", seconds(1), |cluster| writes.iter().all(|&write| cluster.is_done(write)))?;
        cluster.kill(leader);
        cluster.start(behind)?;
        cluster.expect_service(&[never, behind], seconds(7))?;
        assert_eq!(cluster.leader(), Some(behind));
        Ok(())
    });
}

#[test]
fn a_log_transfer_skips_a_long_common_prefix_and_replaces_a_stale_tail() {
    in_modes(&[Mode::Raft], 3, priorities(&[0, 100, 100]), |mut cluster, first| {
        let (never, second) = (MemberId(1), all_but(&cluster, &[MemberId(1), first])[0]);
        // Three batches reach every member, but `first` gets no acknowledgement. Then it appends an entry that reaches
        // no other member.
        [never, second].into_iter().for_each(|id| cluster.network.block(id, first));
        (0..3).for_each(|_| _ = cluster.write_bytes(first, 900_000));
        cluster.run_for(millis(50))?;
        isolate(&mut cluster, first);
        cluster.write(first);
        cluster.run_for(millis(50))?;
        cluster.kill(first);
        cluster.expect_service(&[second], seconds(5))?;
        cluster.kill(second);
        cluster.network.heal();
        cluster.start(first)?;
        cluster.expect_service(&[never, first], seconds(8))
    });
}

#[test]
fn a_log_transfer_informs_a_member_that_it_may_lead() {
    in_modes(&Mode::ALL, 3, priorities(&[0, 0, 100]), |mut cluster, leader| {
        let (never, unaware) = (MemberId(1), MemberId(2));
        // Block both paths, because in mode `tree` the other follower would relay the entry.
        [leader, never].into_iter().for_each(|id| cluster.network.block(id, unaware));
        let raise = Update { id: unaware, priority: Some(Priority(50)), ..Update::default() };
        let request = cluster.change(leader, Change::Update(Box::new(raise)));
        cluster.wait_for(request)?;
        cluster.kill(leader);
        cluster.network.heal();
        cluster.expect_service(&[never, unaware], seconds(8))
    });
}

#[test]
fn a_founder_that_is_stopped_while_it_waits_for_the_others_does_not_lead() -> Outcome {
    let mut cluster = Cluster::new(Setup::new(1, 3, Mode::Raft))?;
    cluster.kill(MemberId(3));
    let replies = |cluster: &Cluster| cluster.trace.sent.keys().any(|(_, kind)| *kind == "pre_vote_reply");
    cluster.run_until("a pre-vote is granted", seconds(3), replies)?;
    cluster.run_for(millis(5))?;
    [1, 2].into_iter().for_each(|id| cluster.retire(MemberId(id)));
    cluster.run_for(seconds(5))?;
    assert_eq!(cluster.leader(), None);
    Ok(())
}

#[test]
fn the_last_electable_member_that_is_up_cannot_be_ranked_never() {
    in_modes(&Mode::ALL, 3, priorities(&[0, 100, 100]), |mut cluster, leader| {
        cluster.kill(all_but(&cluster, &[MemberId(1), leader])[0]);
        let never = Update { id: leader, priority: Some(Priority::NEVER), ..Update::default() };
        let request = cluster.change(leader, Change::Update(Box::new(never)));
        assert_eq!(cluster.wait_for(request)?, epiraft_sim::Answer::Refused(protocol::ChangeError::NoneElectable));
        Ok(())
    });
}
