//! Disks that lose power, lose data, fail for a while, stall or fill up.

use epiraft_sim::{Answer, Cluster, IoFaults};
use protocol::{MemberId, Mode};

use crate::scenarios::{Outcome, all_but, in_every_mode, in_modes, load, millis, seconds};
use crate::snapshots::small_log;

fn regains_vote(cluster: &mut Cluster, member: MemberId) -> Outcome {
    assert!(!cluster.has_vote(member));
    cluster.run_until("it has its vote again", seconds(5), |cluster| cluster.has_vote(member))
}

#[test]
fn power_loss_on_all_members_at_any_moment_of_a_write_keeps_what_was_acknowledged() {
    in_modes(&Mode::ALL, 3, small_log, |mut cluster, _| {
        for delay in 0..25 {
            let (members, before) = (cluster.members(), cluster.committed());
            cluster.write_bytes(members[delay % 3], 500);
            cluster.run_for(millis(1) * delay as u32 / 10)?;
            members.iter().for_each(|&member| cluster.cut_power(member));
            members.iter().try_for_each(|&member| cluster.start(member))?;
            cluster.expect_service(&members, seconds(8))?;
            assert!(cluster.committed() > before);
        }
        Ok(())
    });
}

/// Commits writes on two disks of three. Then `forget` destroys them on one disk while the other holder is down. No
/// leader may be elected until that holder returns.
fn check_data_loss(forget: impl Fn(&mut Cluster, MemberId)) {
    in_modes(&Mode::ALL, 3, small_log, |mut cluster, leader| {
        let [harmed, behind] = all_but(&cluster, &[leader])[..] else { unreachable!() };
        cluster.kill(behind);
        load(&mut cluster, leader, millis(10), millis(300))?;
        cluster.kill(leader);
        forget(&mut cluster, harmed);
        [harmed, behind].into_iter().try_for_each(|member| cluster.start(member))?;
        cluster.run_for(seconds(20))?;
        assert_eq!(cluster.leader(), None, "a leader was elected on a forgotten promise");
        cluster.start(leader)?;
        cluster.expect_service(&cluster.members(), seconds(8))?;
        cluster.run_until("it has its vote again", seconds(5), |cluster| cluster.has_vote(harmed))?;
        cluster.run_for(millis(100))?;
        cluster.kill(leader);
        cluster.expect_service(&[harmed, behind], seconds(8))
    });
}

#[test]
fn an_emptied_member_does_not_vote_until_the_log_gives_its_vote_back() {
    check_data_loss(Cluster::empty_disk);
}

#[test]
fn a_member_with_a_flipped_bit_does_not_vote_until_it_is_repaired() {
    for ending in [".snap", "identity", "members"] {
        check_data_loss(|cluster, member| {
            cluster.kill(member);
            cluster.flip_bit(member, ending);
        });
    }
}

#[test]
fn a_damaged_minority_is_repaired_under_load() {
    in_every_mode(5, |mut cluster, leader| {
        load(&mut cluster, leader, millis(10), millis(100))?;
        let victims = &all_but(&cluster, &[leader])[..2];
        for &victim in victims {
            while cluster.has_vote(victim) {
                cluster.kill(victim);
                cluster.flip_bit(victim, ".log");
                cluster.start(victim)?;
            }
        }
        load(&mut cluster, leader, millis(10), seconds(2))?;
        assert!(victims.iter().all(|&victim| cluster.has_vote(victim)));
        Ok(())
    });
}

#[test]
fn an_emptied_leader_returns_as_a_follower() {
    in_every_mode(3, |mut cluster, leader| {
        cluster.empty_disk(leader);
        cluster.start(leader)?;
        regains_vote(&mut cluster, leader)
    });
}

#[test]
fn an_emptied_majority_does_not_found_a_cluster_over_the_survivor() {
    in_every_mode(3, |mut cluster, leader| {
        cluster.run_for(millis(100))?;
        let terms = cluster.terms_led();
        for member in all_but(&cluster, &[leader]) {
            cluster.empty_disk(member);
            cluster.start(member)?;
        }
        let write = cluster.write(leader);
        cluster.run_for(seconds(20))?;
        assert!(cluster.terms_led() == terms && !cluster.is_done(write));
        Ok(())
    });
}

#[test]
fn a_member_that_has_lost_a_block_or_the_end_of_its_log_does_not_vote_until_it_is_repaired() {
    let harms: [fn(&mut Vec<u8>); 2] = [
        |file| file.truncate(file.iter().rposition(|&byte| byte != 0).unwrap()),
        |file| {
            let last = file.iter().rposition(|&byte| byte != 0).unwrap();
            file[last / 256 * 256..].fill(0);
        },
    ];
    for harm in harms {
        check_data_loss(|cluster, member| {
            cluster.kill(member);
            cluster.tamper(member, ".log", harm);
        });
    }
}

#[test]
fn a_leader_whose_sync_blocks_yields_and_writes_go_on() {
    in_every_mode(3, |mut cluster, leader| {
        cluster.stall_disk(leader, seconds(60));
        let follower = all_but(&cluster, &[leader])[0];
        let taken = load(&mut cluster, follower, millis(50), seconds(5))?;
        assert!(taken[taken.len() - 1] < millis(500));
        assert!(cluster.leader().is_some_and(|next| next != leader));
        cluster.run_for(seconds(55))?;
        cluster.expect_service(&cluster.members(), seconds(3))
    });
}

#[test]
fn full_disks_acknowledge_nothing_and_recover_once_space_is_freed() {
    in_modes(&Mode::ALL, 3, small_log, |mut cluster, leader| {
        cluster.members().into_iter().for_each(|member| cluster.set_disk_full(member, true));
        let write = cluster.write_bytes(leader, 10_000);
        assert!(matches!(cluster.wait_for(write)?, Answer::Failed(_)));
        cluster.members().into_iter().for_each(|member| cluster.set_disk_full(member, false));
        cluster.expect_service(&cluster.members(), seconds(5))
    });
}

#[test]
fn members_serve_again_with_their_votes_after_calls_have_failed_on_most_or_all_disks() {
    let none = IoFaults::default();
    let kinds = [0.1, 1.0].into_iter().flat_map(|share| {
        [IoFaults { reads: share, ..none }, IoFaults { writes: share, ..none }, IoFaults { syncs: share, ..none }]
    });
    for (faults, affected) in kinds.flat_map(|faults| [(faults, 2), (faults, 3)]) {
        in_modes(&[Mode::Raft, Mode::Tree], 3, small_log, |mut cluster, leader| {
            load(&mut cluster, leader, millis(10), millis(300))?;
            let members = cluster.members();
            members[..affected].iter().for_each(|&member| cluster.set_io_faults(member, faults));
            for _ in 0..4 {
                members.iter().for_each(|&member| _ = cluster.write_bytes(member, 500));
                cluster.run_for(seconds(2))?;
                members.iter().for_each(|&member| cluster.kill(member));
                members.iter().try_for_each(|&member| cluster.start(member))?;
            }
            assert!(cluster.failed_disk_calls() > 0);
            for &member in &members {
                cluster.clear_disk_faults(member);
                cluster.start(member)?;
                assert!(cluster.has_vote(member));
            }
            cluster.expect_service(&members, seconds(8))?;
            // The checker then requires that all that was acknowledged is on the disks, and not only in their caches.
            members.iter().for_each(|&member| cluster.cut_power(member));
            members.iter().try_for_each(|&member| cluster.start(member))?;
            cluster.expect_service(&members, seconds(8))
        });
    }
}

#[test]
fn a_member_whose_state_differs_stops_and_the_others_go_on() {
    for busy in [false, true] {
        in_every_mode(3, |mut cluster, leader| {
            let odd = all_but(&cluster, &[leader])[0];
            cluster.corrupt_state(odd);
            load(&mut cluster, leader, millis(if busy { 5 } else { 6000 }), seconds(7))?;
            cluster.run_for(seconds(if busy { 0 } else { 6 }))?;
            assert!(!cluster.is_running(odd));
            cluster.expect_service(&all_but(&cluster, &[odd]), seconds(1))
        });
    }
}
