//! Fast failover replaces a dead leader or link early, and leaves a live leader alone. Time is simulated, so the bounds
//! on it are exact.

use std::time::Duration;

use epiraft_sim::{Cluster, Conditions, Violation};
use protocol::{MemberId, Mode};

use crate::scenarios::{all_but, in_every_mode, in_modes, in_tree, isolate, load, millis, seconds};

/// Applies the fault `fault` to the leader, and returns how long a write at the last follower then takes. Exactly one
/// election must follow.
fn outage(cluster: &mut Cluster, fault: impl FnOnce(&mut Cluster, MemberId)) -> Result<Duration, Violation> {
    let leader = cluster.leader().expect("a leader");
    let client = *all_but(cluster, &[leader]).last().expect("a follower");
    let (campaigns, began) = (cluster.trace.campaigns, cluster.now());
    fault(cluster, leader);
    let write = cluster.write(client);
    cluster.run_until("the write is done", seconds(5), |cluster| cluster.is_done(write))?;
    assert_eq!(cluster.trace.campaigns, campaigns + 1);
    Ok(cluster.now() - began)
}

fn freeze(cluster: &mut Cluster, member: MemberId) {
    cluster.pause(member, seconds(10));
}

#[test]
fn a_killed_leader_is_replaced_within_a_heartbeat() {
    for members in [3, 9, 51] {
        in_modes(
            &[Mode::Tree, Mode::Raft],
            members,
            |_| {},
            |mut cluster, _| {
                let taken = outage(&mut cluster, Cluster::kill)?;
                assert!(taken < millis(60), "{taken:?} at {members} members");
                Ok(())
            },
        );
    }
}

#[test]
fn a_silent_leader_is_replaced_after_three_heartbeats() {
    for members in [3, 9, 51] {
        for fault in [freeze, isolate, Cluster::cut_power] {
            in_tree(members, |mut cluster, _| {
                let taken = outage(&mut cluster, fault)?;
                assert!((millis(200)..millis(350)).contains(&taken), "{taken:?} at {members} members");
                Ok(())
            });
        }
    }
}

#[test]
fn a_leader_that_restarts_is_replaced_at_once_though_no_closed_port_is_reported() {
    in_modes(
        &[Mode::Tree],
        5,
        |setup| setup.passes_icmp = false,
        |mut cluster, _| {
            let taken = outage(&mut cluster, |cluster, leader| {
                cluster.kill(leader);
                cluster.start(leader).unwrap();
            })?;
            assert!(taken < millis(60), "{taken:?}");
            Ok(())
        },
    );
}

#[test]
fn a_successor_that_is_dead_or_behind_costs_only_its_turn() {
    for is_dead in [true, false] {
        in_tree(5, |mut cluster, leader| {
            let first = MemberId(leader.0 % 5 + 1);
            cluster.network.block(leader, first);
            let write = cluster.write(leader);
            cluster.wait_for(write)?;
            cluster.network.heal();
            cluster.kill(leader);
            if is_dead {
                cluster.kill(first);
            }
            cluster.expect_service(&all_but(&cluster, &[leader, first]), millis(100))?;
            assert_ne!(cluster.leader(), Some(first));
            Ok(())
        });
    }
}

#[test]
fn without_fast_failover_the_election_timeout_is_waited_out() {
    for fault in [Cluster::kill, freeze] {
        in_modes(
            &[Mode::Tree],
            3,
            |setup| setup.settings.fast_failover = false,
            |mut cluster, _| {
                assert!(outage(&mut cluster, fault)? >= millis(900));
                Ok(())
            },
        );
    }
}

#[test]
fn forged_hints_at_every_member_depose_no_leader_that_answers() {
    in_every_mode(5, |mut cluster, leader| {
        let campaigns = cluster.trace.campaigns;
        for _ in 0..100 {
            let (spared, rest) = (all_but(&cluster, &[leader])[0], all_but(&cluster, &[leader]));
            rest.into_iter().for_each(|member| cluster.report_false_port_closed(member, leader));
            cluster.write(spared);
            cluster.run_for(millis(300))?;
        }
        assert_eq!(cluster.trace.campaigns, campaigns);
        Ok(())
    });
}

#[test]
fn a_follower_that_keeps_freezing_or_losing_the_leader_elects_nobody() {
    in_every_mode(3, |mut cluster, leader| {
        let (campaigns, follower) = (cluster.trace.campaigns, all_but(&cluster, &[leader])[0]);
        for step in 1..=60 {
            let span = millis(step * 37 % 1500);
            match step % 2 {
                0 => cluster.pause(follower, span),
                _ => cluster.network.block(leader, follower),
            }
            load(&mut cluster, leader, millis(20), span)?;
            cluster.network.heal();
            cluster.run_for(seconds(1))?;
        }
        assert_eq!(cluster.trace.campaigns, campaigns);
        Ok(())
    });
}

#[test]
fn a_stall_of_all_members_at_once_elects_nobody() {
    in_tree(5, |mut cluster, _| {
        let campaigns = cluster.trace.campaigns;
        cluster.members().into_iter().for_each(|member| cluster.pause(member, millis(700)));
        cluster.run_for(seconds(3))?;
        assert_eq!((cluster.trace.campaigns, cluster.trace.suspicions), (campaigns, 0));
        Ok(())
    });
}

#[test]
fn leaders_that_keep_stalling_are_deposed_once_and_then_tolerated() {
    in_tree(5, |mut cluster, _| {
        let campaigns = cluster.trace.campaigns;
        for _ in 0..30 {
            cluster.pause(cluster.leader().expect("a leader"), millis(450));
            cluster.run_for(millis(5030))?;
        }
        assert_eq!(cluster.trace.campaigns, campaigns + 1);
        // After a long time without stalls, the short detection time applies again.
        cluster.run_for(seconds(600))?;
        assert!(outage(&mut cluster, freeze)? < millis(350));
        Ok(())
    });
}

#[test]
fn a_lossy_network_causes_no_election_in_ten_minutes() {
    in_tree(9, |mut cluster, _| {
        let campaigns = cluster.trace.campaigns;
        cluster.network.conditions = Conditions { loss: 0.05, jitter: millis(30), ..Conditions::LAN };
        cluster.run_for(seconds(600))?;
        assert_eq!(cluster.trace.campaigns, campaigns);
        Ok(())
    });
}

#[test]
fn an_idle_leader_that_is_left_with_one_link_is_not_deposed() {
    for phase in (0..100).step_by(10) {
        in_tree(5, |mut cluster, leader| {
            cluster.run_for(millis(2000 + phase))?;
            let campaigns = cluster.trace.campaigns;
            all_but(&cluster, &[leader])[1..].iter().for_each(|&member| cluster.network.cut(leader, member));
            cluster.run_for(seconds(3))?;
            assert_eq!(cluster.trace.campaigns, campaigns);
            Ok(())
        });
    }
}

#[test]
fn a_silent_link_is_used_while_there_is_no_other_way() {
    in_modes(
        &[Mode::Tree],
        3,
        |setup| setup.redial_time = seconds(60),
        |mut cluster, leader| {
            let followers = all_but(&cluster, &[leader]);
            cluster.network.cut(followers[0], followers[1]);
            cluster.kill(leader);
            cluster.run_for(millis(500))?;
            cluster.network.heal();
            cluster.expect_service(&followers, millis(400))
        },
    );
}

#[test]
fn all_serve_within_a_second_of_a_partition() {
    /// Cuts links, given a list of the leader and then the followers. Returns how many members at the start of that
    /// list are cut off and need not serve.
    type Shape = fn(&mut Cluster, &[MemberId]) -> usize;
    fn star(cluster: &mut Cluster, hub: MemberId, members: &[MemberId]) {
        cluster.network.keep_only(members.iter().map(|&member| (hub, member)));
    }
    let shapes: [(&str, usize, Shape); 5] = [
        ("one link", 3, |cluster, all| {
            cluster.network.cut(all[0], all[1]);
            0
        }),
        ("a hub", 5, |cluster, all| {
            star(cluster, all[1], all);
            0
        }),
        ("a hub without the leader", 5, |cluster, all| {
            star(cluster, all[1], &all[1..]);
            1
        }),
        ("a line", 5, |cluster, all| {
            cluster.network.keep_only(all.windows(2).map(|pair| (pair[0], pair[1])));
            0
        }),
        ("a deaf leader", 5, |cluster, all| {
            all[1..].iter().for_each(|&member| cluster.network.block(member, all[0]));
            1
        }),
    ];
    for (name, members, shape) in shapes {
        in_tree(members, |mut cluster, leader| {
            let all = [vec![leader], all_but(&cluster, &[leader])].concat();
            let (left_out, began) = (shape(&mut cluster, &all), cluster.now());
            cluster.expect_service(&all[left_out..], seconds(5))?;
            println!("{name}: {:?}", cluster.now() - began);
            assert!(cluster.now() - began <= seconds(1), "{name}");
            Ok(())
        });
    }
}
