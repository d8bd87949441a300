//! A member detects that its disk has lost synced data. It sets damaged files aside only if other members can replace
//! them.

use std::fs;

use protocol::Mode;

use crate::harness::folders::{checksums, edit, find_in_log, set_aside};
use crate::harness::{Cluster, succeeds, until};

const BLOCK: usize = 4096;
const PUTS: usize = 20;

/// Returns a value that is long enough for the puts to fill several disk blocks.
fn value(number: usize) -> String {
    format!("<{number:0500}>")
}

/// Checks that acknowledged puts survive when only two of three members hold them and one of those is damaged. `harm`
/// gets the bytes of that member's log segment, and the offset at which the last put ends.
async fn no_put_is_lost(harm: fn(&mut Vec<u8>, usize)) {
    let mut cluster = Cluster::of(3, Mode::Tree).start_voting().await;
    let intact = cluster.leader().await;
    let [harmed, behind] = [1, 2].map(|step| (intact + step) % 3);
    cluster.kill(&[behind]).await;
    let mut client = cluster.client(intact).await;
    for number in 0..PUTS {
        client.put(&number.to_string(), &value(number)).await.unwrap();
    }
    cluster.kill(&[intact, harmed]).await;
    let (segment, end) = find_in_log(&cluster.data(harmed), &value(PUTS - 1));
    edit(&segment, |bytes| harm(bytes, end));

    cluster.start_each(&[harmed, behind]);
    cluster.stays_leaderless(&[harmed, behind]).await;
    assert_eq!(cluster.metric(harmed, "epiraft_has_vote"), Some(0.0));
    cluster.until_logged(harmed, &["is damaged"]).await;
    assert!(!set_aside(&cluster.data(harmed)).is_empty());

    cluster.start(intact);
    cluster.until_serving().await;
    cluster.assert_vote_counts(harmed, intact).await;
    for number in 0..PUTS {
        assert!(cluster.read(harmed, &number.to_string()).await == Some(value(number)), "put {number} is lost");
    }
}

#[tokio::test]
async fn a_zeroed_last_block_is_damage() {
    no_put_is_lost(|bytes, end| bytes[(end - 1) / BLOCK * BLOCK..][..BLOCK].fill(0)).await;
}

#[tokio::test]
async fn a_segment_that_is_cut_short_is_damage() {
    no_put_is_lost(|bytes, _| bytes.truncate(BLOCK)).await;
}

#[tokio::test]
async fn a_torn_tail_is_dropped_and_logged() {
    let mut cluster = Cluster::of(1, Mode::Tree).start().await;
    cluster.client(0).await.put("key", &value(0)).await.unwrap();
    cluster.kill(&[0]).await;
    let (segment, end) = find_in_log(&cluster.data(0), &value(0));
    edit(&segment, |bytes| {
        // Imitate a partly written batch in the unused space at the end of the segment.
        let unused = end + bytes[end..].windows(BLOCK).position(|room| room == [0; BLOCK]).unwrap();
        bytes[unused + 16..][..100].fill(b'x');
    });
    cluster.start(0);
    assert!(cluster.read(0, "key").await == Some(value(0)));
    cluster.until_logged(0, &["torn tail"]).await;
    assert!(!cluster.log(0).contains("is damaged"));
}

/// Shrinks a cluster of three to n0, whose config file still lists three members. Then it deletes n0's `members` file
/// and flips a bit in one put. n0 holds the only copy of the data, so it must exit and change no file.
async fn the_last_voter_keeps_its_files(harmed_put: usize) {
    let mut cluster = Cluster::of(3, Mode::Tree).start_voting().await;
    cluster.client(0).await.put("before shrinking", &value(0)).await.unwrap();
    for member in [2, 1] {
        succeeds(&mut cluster.ask(0, &["member", "remove", &format!("n{member}")])).await;
        cluster.until_halted(member, "removed").await;
        cluster.until_serving().await;
    }
    for number in 1..3 {
        cluster.client(0).await.put("after shrinking", &value(number)).await.unwrap();
    }
    cluster.kill(&[0]).await;
    let data = cluster.data(0);
    let (segment, end) = find_in_log(&data, &value(harmed_put));
    edit(&segment, |bytes| bytes[end - 1] ^= 1);
    fs::remove_file(data.join("members")).unwrap();

    let before = checksums(&data);
    cluster.start(0);
    until("it stops", async || {
        assert!(set_aside(&data).is_empty(), "the only copy of the data is set aside");
        cluster.process(0).status().is_some()
    })
    .await;
    cluster.until_halted(0, "is damaged").await;
    assert_eq!(checksums(&data), before);
}

#[tokio::test]
async fn a_sole_voter_sets_nothing_aside_though_its_config_file_lists_three() {
    the_last_voter_keeps_its_files(1).await;
}

#[tokio::test]
async fn a_sole_voter_sets_nothing_aside_though_its_log_lists_three_up_to_the_damage() {
    the_last_voter_keeps_its_files(0).await;
}
