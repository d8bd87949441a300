//! A machine whose clock is wrong, by way of libfaketime.

use std::fs;
use std::path::PathBuf;

use protocol::Mode;

use crate::harness::auth::{SHORT_TOKEN_LIFETIME, SHORT_TOKENS};
use crate::harness::users::{BAD_TOKEN, Login};
use crate::harness::{Cluster, succeeds, throughout, until};
use crate::tool;

/// The file that holds the offset of one member's wall clock.
struct WallClock(PathBuf);

impl WallClock {
    async fn start_member(cluster: &mut Cluster, member: usize, offset: &str) -> Self {
        let clock = Self(cluster.path("clock"));
        clock.set(offset);
        // The `faketime` wrapper cannot change the offset while a program runs, so it is used only to locate its
        // library.
        let library = succeeds(tool("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"])).await;
        let mut run = cluster.run_command(member);
        run.env("LD_PRELOAD", library.trim()).env("FAKETIME_TIMESTAMP_FILE", &clock.0);
        run.env("FAKETIME_CACHE_DURATION", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        cluster.start_as(member, &mut run);
        clock
    }

    fn set(&self, offset: &str) {
        let draft = self.0.with_extension("draft");
        fs::write(&draft, format!("{offset}\n")).and_then(|()| fs::rename(&draft, &self.0)).unwrap();
    }
}

async fn until_offset(cluster: &Cluster, member: usize, peer: usize, seconds: f64) {
    let series = format!(r#"epiraft_peer_clock_offset_seconds{{peer="n{peer}"}}"#);
    let is_near = |shown: f64| (shown - seconds).abs() <= 1.0;
    until(&format!("{series} is {seconds}"), async || cluster.metric(member, &series).is_some_and(is_near)).await;
}

#[tokio::test]
async fn a_member_whose_clock_is_behind_joins_once_it_is_set() {
    let mut cluster = Cluster::of(3, Mode::Tree).start_voting().await;
    cluster.client(0).await.put("key", "kept").await.unwrap();
    cluster.kill(&[2]).await;

    let clock = WallClock::start_member(&mut cluster, 2, "-30d").await;
    throughout(async || assert_eq!(cluster.process(2).status().map(|ended| ended.code()), None, "it gave up")).await;
    cluster.until_logged(2, &["WARN", "clock"]).await;

    clock.set("+0");
    assert_eq!(cluster.read(2, "key").await.as_deref(), Some("kept"));
    cluster.assert_vote_counts(2, 0).await;
}

#[tokio::test]
async fn a_member_whose_clock_is_ahead_takes_the_tokens_of_the_others_and_the_difference_is_reported() {
    let mut cluster = Cluster::of(2, Mode::Tree).init().await;
    cluster.start(0);
    let clock = WallClock::start_member(&mut cluster, 1, "+6m").await;
    cluster.until_serving().await;
    Login::enable(&cluster, 0).await.at(&cluster, 1).put("key").unwrap();
    for (member, seconds, side) in [(0, 360.0, "ahead of"), (1, -360.0, "behind")] {
        until_offset(&cluster, member, 1 - member, seconds).await;
        cluster.until_logged(member, &["WARN", &format!("the clock of n{}", 1 - member), side]).await;
    }
    clock.set("+0");
    until_offset(&cluster, 0, 1, 0.0).await;
    cluster.until_logged(0, &["the clock of n1 agrees"]).await;
}

#[tokio::test]
async fn a_token_from_a_member_whose_clock_was_days_ahead_ends_on_time() {
    let mut cluster = Cluster::of(2, Mode::Tree).with("auth", SHORT_TOKENS).init().await;
    cluster.start(0);
    let clock = WallClock::start_member(&mut cluster, 1, "+2d").await;
    cluster.until_serving().await;
    let root = Login::enable(&cluster, 1).await;
    root.put("key").unwrap();
    clock.set("+0");
    tokio::time::sleep(SHORT_TOKEN_LIFETIME + SHORT_TOKEN_LIFETIME / 10).await;
    cluster.all().for_each(|member| assert_eq!(root.at(&cluster, member).put("key"), Err(BAD_TOKEN.into())));
}

#[tokio::test]
async fn a_member_that_restarts_in_another_time_namespace_ends_no_token() {
    let mut cluster = Cluster::of(3, Mode::Tree).start_voting().await;
    let root = Login::enable(&cluster, 0).await;
    let file = cluster.data(2).join("token-clock");
    until("the clock is saved", async || fs::read(&file).is_ok_and(|bytes| !bytes.is_empty())).await;
    cluster.kill(&[2]).await;
    let run = cluster.run_command(2);
    let mut shifted = tool("unshare");
    shifted.args(["--time", "--boottime", "172800"]).arg(run.get_program()).args(run.get_args());
    cluster.start_as(2, &mut shifted);
    for member in [2, 1] {
        until("the token is taken", async || root.at(&cluster, member).put("key").is_ok()).await;
    }
}
