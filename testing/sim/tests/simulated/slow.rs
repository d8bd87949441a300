//! Members that stall, slow disks and links with low bandwidth. None of them may slow down the other members.

use std::collections::BTreeMap;
use std::time::Duration;

use epiraft_sim::{Answer, Cluster, Direction, Setup, Violation};
use protocol::{MemberId, Mode, Priority};

use crate::scenarios::{all_but, in_modes, in_tree, load, millis, seconds};

const DIRECT_MODES: [Mode; 2] = [Mode::Raft, Mode::Tree];

/// Returns the followers, ordered by how many children they have in the tree, most first.
fn by_children(cluster: &Cluster, leader: MemberId) -> Vec<MemberId> {
    let mut followers = all_but(cluster, &[leader]);
    let children = |id: &MemberId| cluster.trace.parents.values().filter(|parent| *parent == id).count();
    followers.sort_by_key(|id| std::cmp::Reverse(children(id)));
    followers
}

/// Returns the median latency of steady writes, while the members in `stalling` pause for three quarters of every
/// `period`.
fn median_beside(
    cluster: &mut Cluster,
    leader: MemberId,
    (stalling, period): (&[MemberId], Duration),
    span: Duration,
) -> Result<Duration, Violation> {
    let mut writes = Vec::new();
    for _ in 0..span.as_millis() / period.as_millis() {
        stalling.iter().for_each(|&member| cluster.pause(member, period * 3 / 4));
        for _ in 0..7 {
            writes.push(cluster.write(leader));
            cluster.run_for(period / 7)?;
        }
    }
    cluster.run_for(period)?;
    let taken = |write| if let Some(Answer::Done(taken)) = cluster.answer(write) { taken } else { Duration::MAX };
    let mut taken = Vec::from_iter(writes.into_iter().map(taken));
    taken.sort_unstable();
    Ok(taken[taken.len() / 2])
}

#[test]
fn relays_that_keep_stalling_become_leaves_and_stay_there() {
    assert_stalling_relays_become_leaves(&[(15, 2, 200), (13, 3, 200)]);
}

#[test]
#[ignore = "a long run"]
fn more_relays_that_keep_stalling_become_leaves_in_larger_clusters() {
    assert_stalling_relays_become_leaves(&[(15, 3, 80), (15, 4, 200), (21, 4, 80), (51, 4, 200)]);
}

/// Each case holds the number of members, the number of relays that stall, and the period of the stalls in milliseconds.
fn assert_stalling_relays_become_leaves(cases: &[(usize, usize, u64)]) {
    for &(members, count, period) in cases {
        in_tree(members, |mut cluster, leader| {
            let healthy = median_beside(&mut cluster, leader, (&[], millis(period)), seconds(1))?;
            let stalling = &by_children(&cluster, leader)[..count];
            median_beside(&mut cluster, leader, (stalling, millis(period)), seconds(10))?;
            let median = median_beside(&mut cluster, leader, (stalling, millis(period)), seconds(15))?;
            assert!(median < healthy * 3, "{count} of {members}: {median:?} against {healthy:?}");
            // Check only the parents of healthy members. The links to a stalling member may count as dead, and then it
            // is reached through any parent that is left.
            let mut healthy_children = cluster.trace.parents.iter().filter(|(child, _)| !stalling.contains(child));
            assert!(healthy_children.all(|(_, parent)| !stalling.contains(parent)), "{stalling:?} still relay");
            assert!(cluster.trace.slow_relays <= count as u64, "a sound relay was taken for slow");
            Ok(())
        });
    }
}

#[test]
fn a_minority_that_is_only_somewhat_slow_is_not_waited_for() {
    type Fault = fn(&mut Cluster, MemberId);
    let slow_disk: Fault = |cluster, member| cluster.slow_down_disk(member, millis(15));
    let slow_links: Fault = |cluster, member| {
        cluster.members().into_iter().for_each(|peer| cluster.network.set_delay(member, peer, millis(8)))
    };
    for (fault, of_relays) in [(slow_disk, true), (slow_disk, false), (slow_links, true), (slow_links, false)] {
        in_tree(21, |mut cluster, leader| {
            let healthy = load(&mut cluster, leader, millis(30), seconds(1))?;
            // Three of the four relays, or one leaf below each.
            let leaves = BTreeMap::from_iter(cluster.trace.parents.iter().map(|(&child, &parent)| (parent, child)));
            let relays = by_children(&cluster, leader).into_iter();
            let slow = Vec::from_iter(
                relays.take(4 - usize::from(of_relays)).map(|relay| if of_relays { relay } else { leaves[&relay] }),
            );
            slow.into_iter().for_each(|member| fault(&mut cluster, member));
            load(&mut cluster, leader, millis(30), seconds(10))?;
            let taken = load(&mut cluster, leader, millis(30), seconds(3))?;
            let (healthy, median) = (healthy[healthy.len() / 2], taken[taken.len() / 2]);
            assert!(median < healthy * 3, "relays: {of_relays}; {median:?} against {healthy:?}");
            Ok(())
        });
    }
}

#[test]
fn distant_zones_are_not_taken_for_slow() {
    let in_zones = |setup: &mut Setup| {
        setup.members.iter_mut().zip(0..).for_each(|(member, place)| member.zone = Some(format!("z{}", place % 3)));
    };
    in_modes(&[Mode::Tree], 21, in_zones, |mut cluster, leader| {
        for (one, other) in
            cluster.members().into_iter().flat_map(|one| (1..one.0).map(move |other| (one, MemberId(other))))
        {
            cluster.network.set_delay(one, other, millis(if one.0 % 3 == other.0 % 3 { 0 } else { 30 }));
        }
        load(&mut cluster, leader, millis(30), seconds(20))?;
        assert_eq!(cluster.trace.slow_relays, 0);
        Ok(())
    });
}

const PREFERRED: MemberId = MemberId(1);

fn with_preferred_leader(scenario: impl Fn(Cluster) -> crate::scenarios::Outcome) {
    in_modes(
        &Mode::ALL,
        3,
        |setup| setup.members[0].priority = Priority(200),
        |mut cluster, _| {
            cluster.run_until("it leads", seconds(5), |cluster| cluster.leader() == Some(PREFERRED))?;
            cluster.run_for(seconds(1))?;
            scenario(cluster)
        },
    );
}

#[test]
fn a_preferred_member_with_a_slow_disk_leads_again_only_after_the_disk_recovers() {
    with_preferred_leader(|mut cluster| {
        cluster.slow_down_disk(PREFERRED, millis(2500));
        let terms = cluster.terms_led();
        for _ in 0..9 {
            cluster.write(MemberId(2));
            cluster.run_for(seconds(5))?;
        }
        assert_eq!(cluster.terms_led() - terms, 1);
        cluster.slow_down_disk(PREFERRED, Duration::ZERO);
        cluster.run_until("it leads again", seconds(10), |cluster| cluster.leader() == Some(PREFERRED))
    });
}

#[test]
fn a_preferred_member_that_keeps_losing_the_lead_waits_longer_each_time() {
    with_preferred_leader(|mut cluster| {
        for least in [3, 12, 48].map(seconds) {
            cluster.pause(PREFERRED, millis(1900));
            let lost = cluster.now();
            cluster.run_until("another leads", seconds(3), |cluster| cluster.leader() != Some(PREFERRED))?;
            cluster.run_until("it leads again", least + seconds(7), |cluster| cluster.leader() == Some(PREFERRED))?;
            assert!(cluster.now() - lost >= least, "{:?}", cluster.now() - lost);
            cluster.run_for(seconds(1))?;
        }
        Ok(())
    });
}

#[test]
fn a_member_on_a_thin_link_catches_up_in_the_time_that_the_link_needs() {
    for by_snapshot in [false, true] {
        let adjust = |setup: &mut Setup| {
            setup.piece_bytes = 512 << 10;
            if by_snapshot {
                (setup.settings.snapshot_after_bytes, setup.settings.scale_snapshot_interval) = (5 << 20, false);
            }
        };
        in_modes(&Mode::ALL, 3, adjust, |mut cluster, leader| {
            let behind = all_but(&cluster, &[leader])[0];
            cluster.kill(behind);
            (0..60).for_each(|_| _ = cluster.write_bytes(leader, 100_000));
            cluster.run_for(seconds(3))?;
            cluster.limit_bandwidth(behind, Direction::Down, 5.0);
            cluster.start(behind)?;
            // The link needs 9.6 s.
            cluster.run_until("it catches up", seconds(12), |cluster| {
                cluster.applied(behind) == Some(cluster.committed())
            })?;
            assert_eq!((cluster.trace.restores > 0, cluster.leader()), (by_snapshot, Some(leader)));
            Ok(())
        });
    }
}

#[test]
fn a_large_write_crosses_a_thin_uplink_once() {
    in_modes(
        &DIRECT_MODES,
        3,
        |_| {},
        |mut cluster, leader| {
            let follower = all_but(&cluster, &[leader])[0];
            cluster.limit_bandwidth(follower, Direction::Up, 4.0);
            // The link needs 6.3 s for these, and the requests time out after 7.
            let writes = [(); 3].map(|()| cluster.write_bytes(follower, 1 << 20));
            cluster.run_until("they are served", seconds(7), |cluster| {
                writes.iter().all(|&write| cluster.is_done(write))
            })?;
            let next = cluster.write(follower);
            cluster.run_until("no copy holds up the next", millis(100), |cluster| cluster.is_done(next))
        },
    );
}

#[test]
fn a_large_write_that_was_lost_on_its_way_to_the_leader_is_sent_again() {
    in_modes(
        &[Mode::Raft],
        3,
        |_| {},
        |mut cluster, leader| {
            let follower = all_but(&cluster, &[leader])[0];
            cluster.network.block(follower, leader);
            let write = cluster.write_bytes(follower, 1 << 20);
            cluster.run_for(millis(10))?;
            cluster.network.heal();
            cluster.run_until("it is served", seconds(1), |cluster| cluster.is_done(write))
        },
    );
}

#[test]
fn an_entry_that_takes_seconds_to_cross_every_link_causes_no_election() {
    for fast_failover in [true, false] {
        in_modes(
            &DIRECT_MODES,
            3,
            |setup| setup.settings.fast_failover = fast_failover,
            |mut cluster, leader| {
                cluster.limit_bandwidth(leader, Direction::Up, 5.0);
                let (terms, write) = (cluster.terms_led(), cluster.write_bytes(leader, 3 << 19));
                cluster.run_until("it is served", seconds(6), |cluster| cluster.is_done(write))?;
                cluster.run_for(seconds(3))?;
                assert_eq!((cluster.terms_led(), cluster.leader()), (terms, Some(leader)));
                Ok(())
            },
        );
    }
}
