//! Mode `tree` across three zones with 80 ms round trips between them. Time is simulated, so the bounds on it are
//! exact.

use std::collections::BTreeMap;
use std::time::Duration;

use epiraft_sim::{Answer, Bug, Cluster, Conditions, Setup, Violation};
use protocol::{Level, MemberId, Mode, Profile, Settings};

use crate::scenarios::{Outcome, all_but, load, millis, seconds};

const ROUND_TRIP: Duration = millis(80);

fn zone(id: MemberId) -> u16 {
    id.0 % 3
}

/// Starts a cluster in three zones, and runs it until it serves. Returns the cluster and its leader.
fn in_zones(members: usize, mode: Mode, adjust: impl Fn(&mut Setup)) -> Result<(Cluster, MemberId), Violation> {
    let mut setup = Setup::new(1, members, mode);
    setup.settings = Settings::new(mode, Profile::Wan);
    setup.members.iter_mut().zip(1..).for_each(|(member, id)| member.zone = Some(zone(MemberId(id)).to_string()));
    adjust(&mut setup);
    let mut cluster = Cluster::new(setup)?;
    let members = cluster.members();
    let delay = ROUND_TRIP / 2 - cluster.network.conditions.jitter / 2;
    for &one in &members {
        let far = members.iter().filter(|&&other| zone(one) != zone(other));
        far.for_each(|&other| cluster.network.set_delay(one, other, delay));
    }
    cluster.expect_service(&members, seconds(15))?;
    cluster.run_for(seconds(15))?;
    let leader = cluster.leader().expect("a leader");
    Ok((cluster, leader))
}

/// Makes a write and a read at `member`, and returns the larger latency, in round trips between zones.
fn round_trips(cluster: &mut Cluster, member: MemberId) -> Result<f64, Violation> {
    let mut slowest = Duration::ZERO;
    for ask in [Cluster::write, Cluster::read] {
        let request = ask(cluster, member);
        let Answer::Done(taken) = cluster.wait_for(request)? else { panic!("member {member} does not serve") };
        slowest = slowest.max(taken);
    }
    Ok(slowest.div_duration_f64(ROUND_TRIP))
}

#[test]
fn a_write_or_a_read_takes_one_round_trip_at_every_member() -> Outcome {
    for members in [3, 5, 9, 51] {
        let (mut cluster, _) = in_zones(members, Mode::Tree, |_| {})?;
        // With five members, one is alone in its zone. Together with the two in the leader's zone it forms a bare
        // majority.
        for member in cluster.members() {
            let taken = round_trips(&mut cluster, member)?;
            assert!(taken < 1.25, "{taken} round trips at member {member} of {members}");
        }
    }
    Ok(())
}

#[test]
fn a_dead_member_near_the_leader_or_near_the_client_costs_no_round_trip() -> Outcome {
    for near_leader in [true, false] {
        let (mut cluster, leader) = in_zones(9, Mode::Tree, |_| {})?;
        let is_near = |id: &MemberId| (zone(*id) == zone(leader)) == near_leader;
        let dead = all_but(&cluster, &[leader]).into_iter().find(is_near).expect("a member");
        cluster.cut_power(dead);
        cluster.run_for(seconds(5))?;
        for member in all_but(&cluster, &[dead]) {
            let taken = round_trips(&mut cluster, member)?;
            assert!(taken < 1.4, "{taken} round trips at member {member}");
        }
    }
    Ok(())
}

#[test]
fn below_their_feature_level_no_partial_counts_or_pings_are_sent() -> Outcome {
    let (mut cluster, leader) = in_zones(9, Mode::Tree, |setup| setup.max_level = Level::ALARMS)?;
    let far = cluster.members().into_iter().find(|&id| zone(id) != zone(leader)).expect("a member");
    assert!(round_trips(&mut cluster, far)? >= 2.0);
    cluster.kill(leader);
    cluster.expect_service(&all_but(&cluster, &[leader]), seconds(8))?;
    assert!(cluster.trace.sent.keys().all(|(_, kind)| !["partial_count", "ping", "ping_request"].contains(kind)));
    Ok(())
}

/// One zone commits a write whose acknowledgements the leader has not heard. The other zone, whose disk is stalled,
/// then confirms the barrier of a read at the leader.
fn read_after_a_commit_that_the_leader_has_missed(bug: Option<Bug>) -> Outcome {
    let (mut cluster, leader) = in_zones(3, Mode::Tree, |setup| setup.bug = bug)?;
    let [writer, stalled] = all_but(&cluster, &[leader])[..] else { unreachable!() };
    cluster.stall_disk(stalled, seconds(1));
    let write = cluster.write(writer);
    cluster.run_for(ROUND_TRIP * 3 / 4)?;
    cluster.members().into_iter().for_each(|member| cluster.network.block(writer, member));
    cluster.run_for(ROUND_TRIP / 2)?;
    assert!(cluster.is_done(write) && cluster.applied(leader) < cluster.applied(writer));
    let read = cluster.read(leader);
    assert!(matches!(cluster.wait_for(read)?, Answer::Done(_)));
    Ok(())
}

#[test]
fn a_read_waits_for_what_another_zone_may_have_committed() -> Outcome {
    let violation = read_after_a_commit_that_the_leader_has_missed(Some(Bug::CommitIndexSuffices)).unwrap_err();
    assert!(violation.0.contains("saw entry"), "{violation}");
    read_after_a_commit_that_the_leader_has_missed(None)
}

/// Writes for five minutes at the leader of nine members, with 1% packet loss. Returns the median and p99 latency, and
/// the bytes sent between zones.
fn with_loss(mode: Mode) -> Result<(Duration, Duration, usize), Violation> {
    let lossy = Conditions { packet_loss: 0.01, jitter: millis(4), ..Conditions::LAN };
    let (mut cluster, leader) = in_zones(9, mode, |setup| setup.conditions = lossy)?;
    let campaigns = cluster.trace.campaigns;
    cluster.trace.bytes = Some(BTreeMap::new());
    let taken = load(&mut cluster, leader, millis(10), seconds(300))?;
    assert_eq!(cluster.trace.campaigns, campaigns);
    let between = cluster.trace.bytes.iter().flatten().filter(|((from, to), _)| zone(*from) != zone(*to));
    Ok((taken[taken.len() / 2], taken[taken.len() * 99 / 100], between.map(|(_, bytes)| bytes).sum()))
}

#[test]
#[ignore = "a long run"]
fn a_write_crosses_into_a_zone_once_and_loss_delays_it_little_more_than_in_raft() -> Outcome {
    let ((median, p99, bytes), (_, raft_p99, raft_bytes)) = (with_loss(Mode::Tree)?, with_loss(Mode::Raft)?);
    let share = bytes as f64 / raft_bytes as f64;
    println!("median {median:?}; p99 {p99:?} against {raft_p99:?}; {:.0}% of raft's bytes", share * 100.0);
    assert!(median <= millis(104) && p99 <= raft_p99 * 6 / 5 && share <= 0.4);
    Ok(())
}

#[test]
fn forged_hints_depose_no_leader_whose_answer_has_far_to_go() -> Outcome {
    let (mut cluster, leader) = in_zones(3, Mode::Tree, |_| {})?;
    let campaigns = cluster.trace.campaigns;
    all_but(&cluster, &[leader]).into_iter().for_each(|member| cluster.report_false_port_closed(member, leader));
    cluster.run_for(seconds(3))?;
    assert_eq!((cluster.trace.campaigns, cluster.trace.suspicions), (campaigns, 0));
    Ok(())
}
