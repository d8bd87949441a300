//! The limit on the log in memory, when checkpoints are slow or fail.

use epiraft_sim::{Cluster, Setup, Violation};
use protocol::{MAX_BATCH_BYTES, MemberId};

use crate::scenarios::{all_but, millis, once_in_every_mode, seconds};

const MAX_LOG_BYTES: usize = 256 << 10;
const VALUE_BYTES: usize = 8 << 10;
const CLIENTS: usize = 4;
/// The limit, the entries that are not yet committed, and those that stay in memory after a checkpoint.
const LEADER_BYTES: usize = MAX_LOG_BYTES + 2 * CLIENTS * VALUE_BYTES + MAX_LOG_BYTES / 8;
/// A follower's limit is higher by a half, and it takes or drops a message as a whole.
const FOLLOWER_BYTES: usize = LEADER_BYTES + MAX_LOG_BYTES / 2 + MAX_BATCH_BYTES;

fn short_log(setup: &mut Setup) {
    (setup.settings.snapshot_after_bytes, setup.settings.max_log_bytes) = (64 << 10, MAX_LOG_BYTES);
    setup.layout = storage::Layout::default();
}

/// Lets a few clients write `bytes` at `member`, each waiting for its answer. Every write must succeed. Returns the most
/// bytes of log that a leader, and that any member, has held in memory.
fn write_flat_out(cluster: &mut Cluster, member: MemberId, bytes: usize) -> Result<(usize, usize), Violation> {
    let (mut at_leader, mut anywhere) = (0, 0);
    for _ in 0..bytes / (CLIENTS * VALUE_BYTES) {
        for write in [(); CLIENTS].map(|()| cluster.write_bytes(member, VALUE_BYTES)) {
            let answer = cluster.wait_for(write)?;
            assert!(cluster.is_done(write), "{answer:?}\n{}", cluster.describe());
            at_leader = cluster.leader().map_or(0, |leader| cluster.log_bytes(leader)).max(at_leader);
            anywhere = cluster.members().into_iter().map(|id| cluster.log_bytes(id)).fold(anywhere, usize::max);
        }
    }
    Ok((at_leader, anywhere))
}

#[test]
fn slow_checkpoints_slow_the_writes_down_and_the_log_in_memory_stays_bounded() {
    once_in_every_mode(3, short_log, |mut cluster, leader| {
        cluster.setup.snapshot_time = seconds(2);
        let (at_leader, anywhere) = write_flat_out(&mut cluster, leader, 2 * FOLLOWER_BYTES)?;
        assert!((MAX_LOG_BYTES..=LEADER_BYTES).contains(&at_leader), "the leader has held {at_leader} bytes");
        assert!(anywhere <= FOLLOWER_BYTES, "a follower has held {anywhere} bytes");
        assert_eq!(cluster.leader(), Some(leader));
        Ok(())
    });
}

#[test]
fn a_leader_whose_checkpoints_fail_hands_over_and_its_log_stays_bounded() {
    once_in_every_mode(3, short_log, |mut cluster, leader| {
        let other = all_but(&cluster, &[leader])[0];
        cluster.fail_checkpoints(leader);
        let (_, anywhere) = write_flat_out(&mut cluster, other, 2 * FOLLOWER_BYTES)?;
        cluster.run_for(millis(500))?;
        assert!(cluster.leader().is_some_and(|successor| successor != leader));
        assert!(anywhere.max(cluster.log_bytes(leader)) <= FOLLOWER_BYTES, "a member has held {anywhere} bytes");
        cluster.kill(leader);
        cluster.start(leader)?;
        cluster.expect_service(&cluster.members(), seconds(10))
    });
}
