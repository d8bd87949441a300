//! How fast a member catches up, and how little is sent to it: windows, resumed transfers, and the log on disk.

use std::ops::Range;
use std::time::Duration;

use epiraft_sim::{Cluster, Setup, Violation};
use kv::Command;
use protocol::{MAX_BATCH_BYTES, MemberId, Mode};

use crate::scenarios::{Outcome, all_but, in_modes, isolate, millis, once_in_every_mode, seconds, sent};
use crate::snapshots::{caught_up, small_log};

const ROUND_TRIP: Duration = millis(150);
/// The number of keys in a state that takes about as many chunks.
const KEYS: usize = 200;
/// The most chunks that a member asks for at a time.
const WINDOW_CHUNKS: u64 = 32;

/// Puts a value of `length` bytes at each of the keys, one after the other.
fn fill(cluster: &mut Cluster, leader: MemberId, keys: Range<usize>, length: usize) -> Outcome {
    for number in keys {
        let put =
            cluster.command(leader, &Command::put(format!("k{number}").into(), vec![number as u8; length].into()));
        cluster.wait_for(put)?;
        assert!(cluster.is_done(put));
    }
    Ok(())
}

/// Lets a follower miss some writes, and starts it again far away from the others.
fn start_late(
    cluster: &mut Cluster,
    leader: MemberId,
    (keys, length): (usize, usize),
    round_trip: Duration,
) -> Result<MemberId, Violation> {
    let late = all_but(cluster, &[leader])[0];
    cluster.kill(late);
    fill(cluster, leader, 0..keys, length)?;
    cluster.run_for(seconds(2))?;
    cluster.members().into_iter().for_each(|peer| cluster.network.set_delay(late, peer, round_trip / 2));
    cluster.setup.redial_time = millis(10);
    cluster.trace.sent.clear();
    cluster.trace.restores = 0;
    cluster.start(late).map(|()| late)
}

/// Writes at the leader until `late` has what was committed before, and returns how many round trips that took. No write
/// may wait for the late member.
fn round_trips_under_load(
    cluster: &mut Cluster,
    leader: MemberId,
    late: MemberId,
    round_trip: Duration,
) -> Result<u32, Violation> {
    let (began, goal) = (cluster.now(), cluster.committed());
    while cluster.applied(late) < Some(goal) && cluster.now() - began < seconds(60) {
        let write = cluster.write(leader);
        cluster.run_for(round_trip / 2)?;
        assert!(cluster.is_done(write));
    }
    let taken = (cluster.now() - began).div_duration_f64(round_trip).ceil() as u32;
    cluster.run_until("it has the new writes too", seconds(3), caught_up(late)).map(|()| taken)
}

fn chunks(cluster: &Cluster) -> u64 {
    sent(cluster, "chunk").values().sum()
}

/// The number of chunks in the member's checkpoint.
fn chunks_of(cluster: &Cluster, member: MemberId) -> u64 {
    (cluster.file_bytes(member, ".values") + cluster.file_bytes(member, ".snap")).div_ceil(cluster.setup.piece_bytes)
        as u64
}

#[test]
fn a_long_log_crosses_a_long_link_in_few_round_trips() {
    const MESSAGES: usize = 24;
    let long_log = |setup: &mut Setup| setup.settings.snapshot_after_bytes = 64 << 20;
    once_in_every_mode(3, long_log, |mut cluster, leader| {
        let late = start_late(&mut cluster, leader, (MESSAGES, MAX_BATCH_BYTES - 1000), ROUND_TRIP)?;
        let round_trips = round_trips_under_load(&mut cluster, leader, late, ROUND_TRIP)?;
        assert!(round_trips <= 12, "{round_trips} round trips for {MESSAGES} messages");
        assert_eq!(cluster.trace.restores, 0);
        Ok(())
    });
}

fn assert_snapshot_takes_few_round_trips(round_trip: Duration) {
    once_in_every_mode(3, small_log, |mut cluster, leader| {
        let late = start_late(&mut cluster, leader, (KEYS, 4000), round_trip)?;
        let size = chunks_of(&cluster, leader);
        let round_trips = round_trips_under_load(&mut cluster, leader, late, round_trip)?;
        assert!(round_trips <= 20, "{round_trips} round trips for {size} chunks");
        assert!((size - 5..size + 10).contains(&chunks(&cluster)), "{} chunks for {size}", chunks(&cluster));
        assert_eq!(cluster.trace.restores, 1);
        Ok(())
    });
}

#[test]
fn a_snapshot_crosses_a_long_link_in_few_round_trips() {
    assert_snapshot_takes_few_round_trips(ROUND_TRIP);
}

#[test]
fn the_window_also_opens_if_a_round_trip_is_longer_than_the_first_timeout() {
    [millis(200), millis(300)].into_iter().for_each(assert_snapshot_takes_few_round_trips);
}

#[test]
fn a_transfer_goes_on_where_a_broken_link_has_stopped_it() {
    // The member waits out the shorter break, and gives up on all its sources during the longer one.
    for outage in [seconds(2), seconds(15)] {
        once_in_every_mode(3, small_log, |mut cluster, leader| {
            let late = start_late(&mut cluster, leader, (KEYS, 4000), ROUND_TRIP)?;
            let size = chunks_of(&cluster, leader);
            cluster.run_until("most chunks are sent", seconds(5), |cluster| chunks(cluster) > size * 2 / 3)?;
            isolate(&mut cluster, late);
            cluster.run_for(outage)?;
            assert_eq!(cluster.trace.restores, 0);
            cluster.network.heal();
            cluster.run_until("it catches up", seconds(10), caught_up(late))?;
            assert!(chunks(&cluster) <= size + WINDOW_CHUNKS + 5, "{} chunks for {size}", chunks(&cluster));
            assert_eq!((cluster.trace.restores, cluster.unreadable_values(late)), (1, 0));
            Ok(())
        });
    }
}

#[test]
fn a_transfer_outlives_newer_checkpoints_that_delete_its_files() {
    once_in_every_mode(3, small_log, |mut cluster, leader| {
        let late = start_late(&mut cluster, leader, (KEYS, 4000), ROUND_TRIP)?;
        cluster.run_until("the transfer has begun", seconds(5), |cluster| chunks(cluster) > 1)?;
        let source = *sent(&cluster, "chunk").keys().next().expect("a member has sent a chunk");
        let (size, files) = (chunks_of(&cluster, source), cluster.file_names(source, ".values"));
        fill(&mut cluster, leader, 0..KEYS / 3, 4000)?;
        cluster.command(leader, &Command::Compact(cluster.revision()));
        fill(&mut cluster, leader, 0..5, 4000)?;
        cluster.run_until("the source deletes files", seconds(1), |cluster| {
            let left = cluster.file_names(source, ".values");
            files.iter().filter(|file| !left.contains(file)).count() > files.len() / 5
        })?;
        assert!(chunks(&cluster) < size / 2);
        cluster.run_until("it catches up", seconds(10), caught_up(late))?;
        assert!(chunks(&cluster) < size + 10, "{} chunks for {size}", chunks(&cluster));
        assert_eq!((cluster.trace.restores, cluster.unreadable_values(late)), (1, 0));
        assert!(cluster.trace.log_reads > 0);
        Ok(())
    });
}

#[test]
fn a_member_that_was_down_briefly_is_served_from_the_log_on_disk() {
    let frequent = |setup: &mut Setup| setup.settings.snapshot_after_bytes = 4096;
    in_modes(&Mode::ALL, 3, frequent, |mut cluster, leader| {
        fill(&mut cluster, leader, 0..KEYS / 2, 4000)?;
        cluster.run_for(seconds(2))?;
        let before = cluster.committed();
        let late = start_late(&mut cluster, leader, (20, 1000), ROUND_TRIP)?;
        assert!(all_but(&cluster, &[late]).into_iter().all(|peer| cluster.log_base(peer) > before));
        cluster.trace.log_reads = 0;
        cluster.run_until("it catches up", seconds(3), caught_up(late))?;
        assert!(cluster.trace.restores == 0 && cluster.trace.log_reads > 0);
        Ok(())
    });
}
