//! Leases end on time despite heavy writes, low bandwidth, slow disks and changes of leader.

use epiraft_sim::{Cluster, Direction, LeaseTrial, Setup};
use kv::Command;
use protocol::{Level, MemberId, Mode};

use crate::scenarios::{Outcome, all_but, in_every_mode, in_modes, in_tree, millis, seconds, sent};

const DIRECT_MODES: [Mode; 2] = [Mode::Raft, Mode::Tree];

fn keeps_time(cluster: &mut Cluster, trial: LeaseTrial) -> Outcome {
    assert!(cluster.try_leases(trial)?, "a renewal was slow, or the leader changed:\n{}", cluster.describe());
    Ok(())
}

fn grant(cluster: &mut Cluster, member: MemberId, seconds: i64) -> Outcome {
    let grant = cluster.command(member, &Command::Grant { lease: 1, seconds });
    cluster.wait_for(grant).map(drop)
}

#[test]
fn leases_keep_time_behind_a_busy_uplink_of_the_leader() {
    for (megabits, clients, value_bytes, seconds) in
        [(40.0, 8, 512 << 10, 10), (150.0, 100, 1 << 20, 5), (20.0, 4, 1 << 20, 3)]
    {
        in_modes(
            &DIRECT_MODES,
            3,
            |_| {},
            |mut cluster, leader| {
                cluster.limit_bandwidth(leader, Direction::Up, megabits);
                let holder = all_but(&cluster, &[leader])[0];
                keeps_time(&mut cluster, LeaseTrial { seconds, holder, writer: leader, clients, value_bytes })
            },
        );
    }
}

#[test]
fn leases_keep_time_in_the_gossip_modes_and_below_the_newest_level() {
    let cases = [(Mode::Gossip, Level::NEWEST), (Mode::GossipCommit, Level::NEWEST), (Mode::Tree, Level::FIRST)];
    for (mode, level) in cases {
        in_modes(
            &[mode],
            3,
            |setup| setup.max_level = level,
            |mut cluster, leader| {
                cluster.limit_bandwidth(leader, Direction::Up, 20.0);
                let holder = all_but(&cluster, &[leader])[0];
                keeps_time(
                    &mut cluster,
                    LeaseTrial { seconds: 10, holder, writer: leader, clients: 64, value_bytes: 64 << 10 },
                )
            },
        );
    }
}

#[test]
fn leases_keep_time_while_every_sync_is_slow() {
    in_every_mode(3, |mut cluster, leader| {
        cluster.members().into_iter().for_each(|member| cluster.slow_down_disk(member, millis(500)));
        let holder = all_but(&cluster, &[leader])[0];
        keeps_time(&mut cluster, LeaseTrial { seconds: 10, holder, writer: leader, clients: 1, value_bytes: 8 })
    });
}

#[test]
fn a_lease_is_renewed_at_a_member_whose_log_is_far_behind() {
    in_modes(
        &DIRECT_MODES,
        3,
        |_| {},
        |mut cluster, leader| {
            let holder = all_but(&cluster, &[leader])[0];
            cluster.limit_bandwidth(holder, Direction::Down, 8.0);
            (0..20).for_each(|_| _ = cluster.write_bytes(leader, 1 << 20));
            keeps_time(&mut cluster, LeaseTrial { seconds: 5, holder, writer: leader, clients: 0, value_bytes: 0 })?;
            assert!(cluster.applied(holder) < Some(cluster.committed()));
            Ok(())
        },
    );
}

#[test]
fn a_renewal_overtakes_the_writes_that_fill_its_members_uplink() {
    in_modes(
        &DIRECT_MODES,
        3,
        |_| {},
        |mut cluster, leader| {
            let holder = all_but(&cluster, &[leader])[0];
            cluster.limit_bandwidth(holder, Direction::Up, 8.0);
            keeps_time(
                &mut cluster,
                LeaseTrial { seconds: 3, holder, writer: holder, clients: 8, value_bytes: 512 << 10 },
            )
        },
    );
}

#[test]
fn a_member_that_is_behind_gets_a_lost_answer_again_and_turns_to_a_new_leader_at_once() {
    in_modes(
        &[Mode::Raft],
        5,
        |_| {},
        |mut cluster, leader| {
            grant(&mut cluster, leader, 100)?;
            let holder = *all_but(&cluster, &[leader]).last().expect("a follower");
            cluster.limit_bandwidth(holder, Direction::Down, 8.0);
            (0..60).for_each(|_| _ = cluster.write_bytes(leader, 400 << 10));
            cluster.run_for(seconds(1))?;

            cluster.network.block(leader, holder);
            let renewal = cluster.command(holder, &Command::Renew(vec![1]));
            cluster.run_for(millis(50))?;
            cluster.network.heal();
            cluster.run_until("the answer comes again", seconds(1), |cluster| cluster.is_done(renewal))?;
            assert_eq!(sent(&cluster, "renewed")[&leader], 2);

            cluster.kill(leader);
            let renewal = cluster.command(holder, &Command::Renew(vec![1]));
            cluster.run_until("the next leader answers", seconds(3), |cluster| cluster.is_done(renewal))?;
            assert!(cluster.applied(holder) < Some(cluster.committed()));
            Ok(())
        },
    );
}

#[test]
fn a_flood_of_renewals_does_not_keep_writes_out_of_the_log() {
    for leases in [1000, 8000] {
        in_modes(
            &[Mode::Tree],
            1,
            |_| {},
            |mut cluster, leader| {
                cluster.slow_down_disk(leader, millis(300));
                let mut writes = Vec::new();
                for step in 0..600 {
                    cluster.command(leader, &Command::Renew(vec![1; leases]));
                    if step % 60 == 0 && step < 500 {
                        writes.extend([(); 2].map(|()| cluster.write_bytes(leader, 512 << 10)));
                    }
                    cluster.run_for(millis(50))?;
                }
                assert!(writes.iter().all(|&write| cluster.is_done(write)), "{leases} leases at a time");
                Ok(())
            },
        );
    }
}

#[test]
fn a_long_lease_ends_on_time_through_changes_of_leader() {
    in_tree(3, |mut cluster, leader| {
        grant(&mut cluster, leader, 60)?;
        for _ in 0..3 {
            cluster.run_for(seconds(15))?;
            let leader = cluster.leader().expect("a leader");
            cluster.kill(leader);
            cluster.run_for(seconds(1))?;
            cluster.start(leader)?;
        }
        cluster.run_until("it ends", seconds(15), |cluster| !cluster.has_lease(1))
    });
}

#[test]
fn time_without_a_quorum_does_not_count_against_a_lease() {
    type Outage = fn(&mut Cluster, MemberId) -> Outcome;
    let stall: Outage = |cluster, leader| {
        cluster.pause(leader, seconds(60));
        cluster.run_for(seconds(60))
    };
    let lose_followers: Outage = |cluster, leader| {
        all_but(cluster, &[leader]).into_iter().for_each(|member| cluster.kill(member));
        cluster.run_for(seconds(60))?;
        cluster.start(all_but(cluster, &[leader])[0])
    };
    for (members, outage) in [(1, stall), (3, lose_followers)] {
        in_every_mode(members, |mut cluster, leader| {
            grant(&mut cluster, leader, 2)?;
            cluster.run_for(millis(800))?;
            outage(&mut cluster, leader)?;
            cluster.expect_service(&[leader], seconds(5))?;
            cluster.run_for(millis(200))?;
            assert!(cluster.has_lease(1));
            cluster.run_until("it ends", seconds(2), |cluster| !cluster.has_lease(1))
        });
    }
}

#[test]
fn many_leases_end_together_on_a_slow_disk_and_then_the_ticks_stop() {
    let many_requests = |setup: &mut Setup| setup.settings.max_pending_requests = 30_000;
    in_modes(&[Mode::Tree], 1, many_requests, |mut cluster, leader| {
        cluster.slow_down_disk(leader, millis(300));
        (1..=20_000).for_each(|lease| _ = cluster.command(leader, &Command::Grant { lease, seconds: 5 }));
        cluster.run_until("all are granted", seconds(2), |cluster| cluster.has_lease(20_000))?;
        cluster.run_until("all have ended", seconds(8), |cluster| !cluster.has_lease(20_000))?;
        cluster.run_for(seconds(2))?;
        let committed = cluster.committed();
        cluster.run_for(seconds(5))?;
        assert_eq!(cluster.committed(), committed);
        Ok(())
    });
}
