//! Data folders that are rolled back to an older copy, as when a virtual machine is restored from a snapshot.

use std::cmp::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use protocol::Mode;
use rustix::process::Signal;
use tokio::time::timeout;

use crate::harness::folders::{copy, find_in_log, set_aside};
use crate::harness::{Cluster, until};

const LOST_PUTS: usize = 20;
/// How many puts follow the rollback. The log that replaces the lost entries is shorter than the old log in one case,
/// and longer in the other.
const LATER_PUTS: [usize; 2] = [1, 2 * LOST_PUTS];
const TERM: &str = "epiraft_term";

fn keep_copy(cluster: &Cluster, member: usize) {
    copy(&cluster.data(member), &cluster.path(&format!("copy{member}")));
}

fn roll_back(cluster: &Cluster, member: usize) {
    copy(&cluster.path(&format!("copy{member}")), &cluster.data(member));
}

async fn put_many(cluster: &Cluster, member: usize, count: usize, value: &str) {
    let mut client = cluster.client(member).await;
    for _ in 0..count {
        client.put("key", value).await.unwrap();
    }
}

/// The term in which the rolled-back majority elects its leader, compared with the term of the entries that it has
/// lost.
#[derive(Clone, Copy, PartialEq)]
enum Term {
    Later,
    Same,
}

/// Checks that a member stops when the cluster has lost entries that it committed. n0 and n1 acknowledge puts without
/// n2. Then n1 is rolled back, and commits different entries with n2. Finally n0 returns.
///
/// The members in `never` cannot lead, which leaves one candidate for each election.
async fn member_with_the_lost_entries_stops(term: Term, never: &str, later_puts: usize) {
    let mut cluster = Cluster::of(3, Mode::Tree).option(&format!("--priority={never}=never")).start_voting().await;
    put_many(&cluster, 0, 1, "common").await;
    let applied = |member| cluster.metric(member, "epiraft_applied_index");
    until("all hold the same log", async || applied(0) == applied(1) && applied(1) == applied(2)).await;
    cluster.kill(&[0, 1, 2]).await;
    [1, 2].into_iter().for_each(|member| keep_copy(&cluster, member));

    cluster.start_each(&[0, 1]);
    cluster.until_serving().await;
    put_many(&cluster, 0, LOST_PUTS, "forgotten").await;
    let lost_term = cluster.metric(0, TERM).unwrap();
    cluster.kill(&[0, 1]).await;

    roll_back(&cluster, 1);
    let wanted = if term == Term::Same { lost_term } else { lost_term + 1.0 };
    // Each restart takes one term, or more on a busy machine.
    until("the pair leads the term that is wanted", async || {
        cluster.start_each(&[1, 2]);
        cluster.until_serving().await;
        let order = cluster.metric(1, TERM).unwrap().total_cmp(&wanted);
        if order != Ordering::Equal {
            cluster.kill(&[1, 2]).await;
        }
        if order == Ordering::Greater {
            [1, 2].into_iter().for_each(|member| roll_back(&cluster, member));
        }
        order == Ordering::Equal
    })
    .await;
    put_many(&cluster, 1, later_puts, "later").await;

    cluster.start(0);
    until("n0 stops", async || {
        let read = async { cluster.client(0).await.get("key").await };
        if let Ok(Ok(value)) = timeout(Duration::from_millis(500), read).await {
            panic!("n0 holds another history than its peers, and serves {value:?}");
        }
        cluster.process(0).status().is_some()
    })
    .await;
    cluster.until_halted(0, "conflicts with").await;
    find_in_log(&cluster.data(0), "forgotten");
    assert!(set_aside(&cluster.data(0)).is_empty());
    for member in [1, 2] {
        assert_eq!(cluster.read(member, "key").await.as_deref(), Some("later"));
    }
}

#[tokio::test]
async fn a_conflict_below_the_commit_index_stops_the_member() {
    join_all(LATER_PUTS.map(|puts| member_with_the_lost_entries_stops(Term::Later, "n1", puts))).await;
}

#[tokio::test]
async fn a_second_leader_of_one_term_stops_the_member_that_led_it_first() {
    join_all(LATER_PUTS.map(|puts| member_with_the_lost_entries_stops(Term::Same, "n1", puts))).await;
}

#[tokio::test]
async fn a_leader_that_leads_one_term_twice_stops_the_member_that_followed_it() {
    join_all(LATER_PUTS.map(|puts| member_with_the_lost_entries_stops(Term::Same, "n0,n2", puts))).await;
}

/// Rolls n1 back while n0 keeps leading. The leader must notice the log regression, unregister n1's data folder, and
/// register it again once n1 has caught up.
async fn loses_its_vote_and_regains_it(mode: Mode) {
    const COMMITTED: &str = "epiraft_commit_index";
    let mut cluster = Cluster::of(3, mode).option("--priority=n1,n2=never").start_voting().await;
    cluster.kill(&[1]).await;
    keep_copy(&cluster, 1);
    cluster.start(1);
    cluster.until_serving().await;
    // With n2 stopped, every commit needs n1, so the leader is sure to have recorded n1's acknowledgements.
    cluster.signal(&[2], Signal::STOP);
    put_many(&cluster, 0, LOST_PUTS, "acknowledged").await;
    cluster.signal(&[2], Signal::CONT);
    cluster.until_serving().await;

    let before = cluster.metric(0, COMMITTED).unwrap();
    cluster.kill(&[1]).await;
    roll_back(&cluster, 1);
    cluster.start(1);
    // No client writes, so the next two entries are the ones that unregister and register n1's data folder.
    let taken = format!("the vote is taken and given back in mode {mode}");
    until(&taken, async || cluster.metric(0, COMMITTED) >= Some(before + 2.0)).await;
    cluster.until_logged(0, &["WARN", "n1", "acknowledged"]).await;
    assert_eq!(cluster.metric(0, "epiraft_lapses_total"), Some(1.0), "mode {mode}");
    assert_eq!(cluster.read(1, "key").await.as_deref(), Some("acknowledged"));
    cluster.assert_vote_counts(1, 2).await;
}

#[tokio::test]
async fn a_log_regression_costs_a_member_its_vote_until_it_has_caught_up() {
    join_all(Mode::ALL.map(loses_its_vote_and_regains_it)).await;
}
