//! The leader's network load in the paper's two modes, `gossip` and `gossip-commit`.

use std::collections::BTreeMap;

use epiraft_sim::{Cluster, Violation};
use protocol::{MemberId, Mode};

use crate::scenarios::{in_modes, millis};

const VALUE_BYTES: usize = 50_000;

/// Makes large writes, and returns the bytes that the leader received and that it sent.
fn leaders_bytes(cluster: &mut Cluster, leader: MemberId) -> Result<(usize, usize), Violation> {
    cluster.trace.bytes = Some(BTreeMap::new());
    for _ in 0..20 {
        let write = cluster.write_bytes(leader, VALUE_BYTES);
        cluster.run_for(millis(200))?;
        assert!(cluster.is_done(write));
    }
    let bytes = cluster.trace.bytes.take().unwrap();
    let sum = |end: fn(&(MemberId, MemberId)) -> MemberId| {
        bytes.iter().filter(|(link, _)| end(link) == leader).map(|(_, bytes)| bytes).sum()
    };
    Ok((sum(|link| link.1), sum(|link| link.0)))
}

#[test]
fn no_entry_comes_back_to_the_leader() {
    in_modes(
        &[Mode::Gossip, Mode::GossipCommit],
        9,
        |_| {},
        |mut cluster, leader| {
            let (received, sent) = leaders_bytes(&mut cluster, leader)?;
            assert!(sent > 20 * VALUE_BYTES, "the leader sent {sent} bytes");
            assert!(received < 2 * VALUE_BYTES, "the leader received {received} bytes");
            Ok(())
        },
    );
}
