//! A machine whose clock is wrong, by way of libfaketime.

use std::fs;

use protocol::Mode;

use crate::harness::{Cluster, succeeds, throughout};
use crate::tool;

#[tokio::test]
async fn a_member_whose_clock_is_behind_joins_once_it_is_set() {
    let mut cluster = Cluster::of(3, Mode::Tree).start_voting().await;
    cluster.client(0).await.put("key", "kept").await.unwrap();
    cluster.kill(&[2]).await;

    let (clock, draft) = (cluster.path("clock"), cluster.path("clock.draft"));
    let set_clock = |offset: &str| fs::write(&draft, offset).and_then(|()| fs::rename(&draft, &clock)).unwrap();
    set_clock("-30d\n");
    // The wrapper fixes the offset for good, so it is only asked where its library is.
    let library = succeeds(tool("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"])).await;
    let mut run = cluster.run_command(2);
    run.env("LD_PRELOAD", library.trim()).env("FAKETIME_TIMESTAMP_FILE", &clock);
    run.env("FAKETIME_CACHE_DURATION", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    cluster.start_as(2, &mut run);
    throughout(async || assert_eq!(cluster.process(2).status().map(|ended| ended.code()), None, "it gave up")).await;
    cluster.until_logged(2, &["WARN", "clock"]).await;

    set_clock("+0\n");
    assert_eq!(cluster.read(2, "key").await.as_deref(), Some("kept"));
    cluster.relies_on(2, 0).await;
}
