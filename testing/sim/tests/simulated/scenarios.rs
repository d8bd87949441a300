//! Helpers that run a scenario in several modes and with several seeds, and the basic scenarios of writes and reads.

use std::collections::BTreeMap;
use std::time::Duration;

use epiraft_sim::{Answer, Cluster, Conditions, Setup, Violation};
use protocol::requests::RequestError;
use protocol::{MemberId, Mode, RoundEntries};

pub type Outcome = Result<(), Violation>;

pub const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Starts a cluster, and runs it until every member serves. Returns the cluster and its leader.
pub fn serving(setup: Setup) -> Result<(Cluster, MemberId), Violation> {
    let mut cluster = Cluster::new(setup)?;
    cluster.expect_service(&cluster.members(), seconds(10))?;
    cluster.await_registration()?;
    cluster.run_for(millis(200))?;
    let leader = cluster.leader().expect("a cluster that serves has a leader");
    Ok((cluster, leader))
}

pub fn all_but(cluster: &Cluster, left_out: &[MemberId]) -> Vec<MemberId> {
    cluster.members().into_iter().filter(|id| !left_out.contains(id)).collect()
}

pub fn isolate(cluster: &mut Cluster, member: MemberId) {
    cluster.members().into_iter().for_each(|other| cluster.network.cut(member, other));
}

pub fn in_every_mode(members: usize, scenario: impl Fn(Cluster, MemberId) -> Outcome) {
    in_modes(&Mode::ALL, members, |_| {}, scenario);
}

pub fn in_tree(members: usize, scenario: impl Fn(Cluster, MemberId) -> Outcome) {
    in_modes(&[Mode::Tree], members, |_| {}, scenario);
}

/// Writes at `member` every `pace` for `span`, and returns the latencies in ascending order. Every write must succeed.
pub fn load(
    cluster: &mut Cluster,
    member: MemberId,
    pace: Duration,
    span: Duration,
) -> Result<Vec<Duration>, Violation> {
    let mut writes = Vec::new();
    for _ in 0..span.as_micros() / pace.as_micros() {
        writes.push(cluster.write_bytes(member, 256));
        cluster.run_for(pace)?;
    }
    cluster.run_for(millis(500))?;
    let taken = writes.into_iter().map(|write| match cluster.answer(write) {
        Some(Answer::Done(taken)) => Ok(taken),
        other => Err(Violation(format!("a write under load got {other:?}"))),
    });
    let mut taken = taken.collect::<Result<Vec<_>, _>>()?;
    taken.sort_unstable();
    Ok(taken)
}

/// Counts the messages of one kind that each member has sent. An empty `kind` counts all messages.
pub fn sent(cluster: &Cluster, kind: &str) -> BTreeMap<MemberId, u64> {
    let mut counts = BTreeMap::new();
    for (&(member, _), count) in cluster.trace.sent.iter().filter(|((_, sent), _)| kind.is_empty() || *sent == kind) {
        *counts.entry(member).or_default() += count;
    }
    counts
}

/// Runs `scenario` on a serving cluster in each of `modes`, with four seeds, or with one seed if the cluster is large.
/// The scenario gets the cluster and its leader.
pub fn in_modes(
    modes: &[Mode],
    members: usize,
    adjust: impl Fn(&mut Setup),
    scenario: impl Fn(Cluster, MemberId) -> Outcome,
) {
    with_seeds(if members > 20 { 1 } else { 4 }, modes, members, adjust, scenario);
}

/// Like [`in_modes`] in all modes, with one seed, for a scenario that moves much data.
pub fn once_in_every_mode(
    members: usize,
    adjust: impl Fn(&mut Setup),
    scenario: impl Fn(Cluster, MemberId) -> Outcome,
) {
    with_seeds(1, &Mode::ALL, members, adjust, scenario);
}

fn with_seeds(
    seeds: u64,
    modes: &[Mode],
    members: usize,
    adjust: impl Fn(&mut Setup),
    scenario: impl Fn(Cluster, MemberId) -> Outcome,
) {
    for &mode in modes {
        for seed in 0..seeds {
            let mut setup = Setup::new(seed, members, mode);
            adjust(&mut setup);
            serving(setup)
                .and_then(|(cluster, leader)| scenario(cluster, leader))
                .unwrap_or_else(|violation| panic!("mode {mode}, seed {seed}: {violation}"));
        }
    }
}

#[test]
fn clients_that_wait_for_their_answers_come_to_share_one_round() -> Outcome {
    for mode in [Mode::Tree, Mode::Gossip] {
        let (mut cluster, leader) = serving(Setup::new(1, 21, mode))?;
        // Forty clients start in two groups. Each sends its next write 200 µs after its answer.
        let mut open: Vec<_> = (0..20).map(|_| cluster.write(leader)).collect();
        cluster.run_for(Duration::from_micros(500))?;
        let (mut thinking, before) = (20, cluster.committed());
        cluster.trace.sent.clear();
        for _ in 0..1000 {
            let answered = open.extract_if(.., |write| cluster.is_done(*write)).count();
            open.extend((0..std::mem::replace(&mut thinking, answered)).map(|_| cluster.write(leader)));
            cluster.run_for(Duration::from_micros(200))?;
        }
        let each = cluster.committed().excess_over(before) as u64 / (sent(&cluster, "round")[&leader] / 4);
        assert!(each >= 36, "mode {mode}: {each} of 40 writes a round");
    }
    Ok(())
}

#[test]
fn an_idle_cluster_keeps_its_leader_and_writes_nothing() {
    in_every_mode(7, |mut cluster, _| {
        cluster.run_for(seconds(1))?;
        let before = (cluster.trace.campaigns, cluster.committed());
        cluster.run_for(seconds(30))?;
        assert_eq!((cluster.trace.campaigns, cluster.committed()), before);
        Ok(())
    });
}

#[test]
#[ignore = "a long run"]
fn the_largest_cluster_serves() -> Outcome {
    Mode::ALL.into_iter().try_for_each(|mode| serving(Setup::new(1, protocol::MAX_MEMBERS, mode)).map(drop))
}

#[test]
fn a_write_sent_to_a_dead_leader_is_served_by_the_next() {
    in_every_mode(3, |mut cluster, leader| {
        cluster.kill(leader);
        let write = cluster.write(all_but(&cluster, &[leader])[0]);
        cluster.run_until("the write is served", seconds(7), |cluster| cluster.is_done(write))
    });
}

#[test]
fn a_write_that_is_forwarded_many_times_is_applied_once() {
    in_every_mode(3, |mut cluster, leader| {
        cluster.network.conditions = Conditions { repeats: 1.0, ..Conditions::LAN };
        cluster.run_for(seconds(1))?;
        let before = cluster.committed();
        for _ in 0..20 {
            cluster.write(all_but(&cluster, &[leader])[0]);
            cluster.run_for(millis(10))?;
        }
        cluster.run_for(seconds(6))?;
        assert_eq!(cluster.committed().excess_over(before), 20);
        Ok(())
    });
}

#[test]
fn without_a_quorum_requests_fail_instead_of_hanging() {
    in_every_mode(3, |mut cluster, leader| {
        isolate(&mut cluster, leader);
        let (write, read) = (cluster.write(leader), cluster.read(leader));
        cluster.run_for(seconds(8))?;
        assert_eq!(cluster.answer(write), Some(Answer::Failed(RequestError::TimedOut)));
        assert_eq!(cluster.answer(read), Some(Answer::Failed(RequestError::NoLeader)));
        let later = cluster.write(leader);
        cluster.run_for(millis(1))?;
        assert_eq!(cluster.answer(later), Some(Answer::Failed(RequestError::NoLeader)));
        Ok(())
    });
}

#[test]
fn overload_is_shed_and_passes() {
    in_every_mode(5, |mut cluster, leader| {
        let limit = cluster.setup.settings.max_pending_requests;
        let writes: Vec<_> = (0..limit + 100).map(|_| cluster.write(leader)).collect();
        cluster.run_for(seconds(2))?;
        let refused = Some(Answer::Failed(RequestError::TooManyRequests));
        assert_eq!(writes.iter().filter(|&&write| cluster.is_done(write)).count(), limit);
        assert_eq!(writes.iter().filter(|&&write| cluster.answer(write) == refused).count(), 100);
        cluster.expect_service(&cluster.members(), seconds(1))
    });
}

#[test]
fn a_leader_that_resumes_after_a_pause_serves_no_stale_read() {
    in_every_mode(3, |mut cluster, leader| {
        // The leader's mailboxes fill with acknowledgements that will be outdated when it resumes.
        cluster.write(leader);
        cluster.run_for(Duration::from_micros(150))?;
        cluster.pause(leader, seconds(5));
        isolate(&mut cluster, leader);
        cluster.expect_service(&all_but(&cluster, &[leader]), seconds(5))?;
        let read = cluster.read(leader);
        cluster.run_for(seconds(13))?;
        assert!(matches!(cluster.answer(read), Some(Answer::Failed(_))));
        Ok(())
    });
}

#[test]
fn entries_of_earlier_terms_commit_behind_a_backlog_of_single_entry_rounds() -> Outcome {
    for mode in Mode::ALL {
        let mut setup = Setup::new(1, 3, mode);
        setup.settings.max_batch_entries = 1;
        setup.settings.round_entries = RoundEntries::Uncommitted;
        let (mut cluster, leader) = serving(setup)?;
        isolate(&mut cluster, leader);
        let writes: Vec<_> = (0..10).map(|_| cluster.write(leader)).collect();
        all_but(&cluster, &[leader]).into_iter().for_each(|follower| cluster.kill(follower));
        cluster.run_until("the leader steps down", seconds(3), |cluster| cluster.leader().is_none())?;
        cluster.network.heal();
        cluster.start(all_but(&cluster, &[leader])[0])?;
        cluster.campaign(leader);
        cluster.run_until("all commit", seconds(4), |cluster| writes.iter().all(|&write| cluster.is_done(write)))?;
    }
    Ok(())
}
