//! When a token expires: after a time without use, at every member alike, and across restarts.

use std::fs;
use std::time::Instant;

use api::client::{Channel, Code, Tls, Token};
use api::proto::RangeRequest;
use protocol::Mode;
use tokio::time::sleep;

use crate::harness::auth::{SHORT_TOKEN_LIFETIME as LIFETIME, SHORT_TOKENS, log_in};
use crate::harness::folders::edit;
use crate::harness::users::{BAD_TOKEN, Login};
use crate::harness::{Cluster, eventually, until};

/// Returns whether the member accepts the token. It retries on errors that are unrelated to the token.
async fn takes(channel: &Channel, token: &Token) -> bool {
    let read = RangeRequest { key: "key".into(), serializable: true, ..Default::default() };
    eventually("a verdict on the token", async || {
        match api::client::kv(token.on(channel.clone())).range(read.clone()).await {
            Ok(_) => Some(true),
            Err(status) => (status.code() == Code::Unauthenticated).then_some(false),
        }
    })
    .await
}

/// Keeps using the token for twice its lifetime, and returns whether it is still valid.
async fn lasts_in_use(channel: &Channel, token: &Token) -> bool {
    let began = Instant::now();
    while began.elapsed() < 2 * LIFETIME && takes(channel, token).await {
        sleep(LIFETIME / 20).await;
    }
    takes(channel, token).await
}

/// Returns whether using a token renews it in three cases: on the connection that logged in, on another connection to
/// the same member, and at another member.
async fn renewals(setting: &str, max_level: &str) -> [bool; 3] {
    let mut cluster = Cluster::of(2, Mode::Tree).with("auth", SHORT_TOKENS).with("auth", setting).init().await;
    for member in cluster.all() {
        cluster.start_as(member, cluster.run_command(member).args(["--max-feature-level", max_level]));
    }
    cluster.until_serving().await;
    Login::enable(&cluster, 0).await;
    let is_renewed = async |member: Option<usize>| {
        let login = cluster.channel(0, &Tls::default()).await;
        let used = match member {
            Some(member) => cluster.channel(member, &Tls::default()).await,
            None => login.clone(),
        };
        let token = log_in(&login, "root").await.unwrap();
        let lasts = lasts_in_use(&used, &token).await;
        let beside = cluster.channel(member.unwrap_or(0), &Tls::default()).await;
        assert_eq!(takes(&beside, &token).await, lasts, "a renewal holds for every connection to its member");
        sleep(LIFETIME + LIFETIME / 10).await;
        for channel in [&used, &login, &cluster.channel(1, &Tls::default()).await] {
            assert!(!takes(channel, &token).await, "it has outlived its last use");
        }
        lasts
    };
    tokio::join!(is_renewed(None), is_renewed(Some(0)), is_renewed(Some(1))).into()
}

#[tokio::test]
async fn by_default_use_on_the_connection_that_logged_in_renews_a_token_even_below_its_feature_level() {
    let (newest, older) = tokio::join!(renewals("", "6"), renewals("", "5"));
    assert_eq!([newest, older], [[true, false, false]; 2]);
}

#[tokio::test]
async fn extend_tokens_makes_every_use_renew_a_token_or_none() {
    let (every, none) = tokio::join!(renewals("extend_tokens = true", "6"), renewals("extend_tokens = false", "6"));
    assert_eq!([every, none], [[true; 3], [false; 3]]);
}

/// Waits until the member either accepts the token or rejects it as invalid.
async fn verdict(login: &Login) -> Result<(), String> {
    eventually("a verdict", async || {
        Some(login.has("key").map(drop)).filter(|it| it.is_ok() || *it == Err(BAD_TOKEN.into()))
    })
    .await
}

/// Imitates a reboot of the member's machine, by changing the boot id in its `token-clock` file.
fn reboot(cluster: &Cluster, member: usize) {
    edit(&cluster.data(member).join("token-clock"), |bytes| {
        bytes[12] ^= 1;
        let (content, checksum) = bytes.split_last_chunk_mut::<4>().unwrap();
        *checksum = crc32fast::hash(content).to_le_bytes();
    });
}

#[tokio::test]
async fn restarts_reboots_and_an_emptied_folder_neither_revive_nor_expire_a_token() {
    let mut cluster = Cluster::of(3, Mode::Tree).init().await;
    cluster.edit_config(1, "[tls]", &format!("[auth]\n{SHORT_TOKENS}\n\n[tls]"));
    cluster.start_each(&[0, 1, 2]);
    cluster.until_serving().await;
    let long = Login::enable(&cluster, 0).await;
    let short = long.at(&cluster, 1).as_user("root");
    for member in cluster.all() {
        cluster.until_voting(member).await;
        until_clock_saved(&cluster, member).await;
    }
    let only_the_long_one_lives = async |cluster: &Cluster| {
        for member in cluster.all() {
            assert_eq!(verdict(&short.at(cluster, member)).await, Err(BAD_TOKEN.into()), "at n{member}");
            until("the live token is taken", async || long.at(cluster, member).has("key").is_ok()).await;
        }
    };

    // The short token expires while the whole cluster is down, so no member has had a chance to reject it.
    cluster.kill(&[0, 1, 2]).await;
    sleep(LIFETIME).await;
    cluster.start_each(&[0, 1, 2]);
    only_the_long_one_lives(&cluster).await;

    // Only n1 keeps its token clock. n0 and n2 must learn the time from it.
    cluster.kill(&[0, 1, 2]).await;
    reboot(&cluster, 0);
    fs::remove_dir_all(cluster.data(2)).unwrap();
    cluster.start(0);
    let alone = eventually("a login without a quorum", async || long.with_password("root", "root-sesame").ok()).await;
    alone.post("maintenance/status", serde_json::json!({})).unwrap();
    cluster.start_each(&[1, 2]);
    cluster.until_voting(2).await;
    only_the_long_one_lives(&cluster).await;
    cluster.all().for_each(|member| assert!(!cluster.log(member).contains("token clock"), "n{member}"));
}

async fn until_clock_saved(cluster: &Cluster, member: usize) {
    let file = cluster.data(member).join("token-clock");
    until("the clock is saved", async || fs::read(&file).is_ok_and(|bytes| !bytes.is_empty())).await;
}

#[tokio::test]
async fn a_token_that_expired_while_a_quorum_was_down_stays_expired_and_the_old_clock_expires_no_new_one() {
    let mut cluster = Cluster::of(3, Mode::Tree).init().await;
    cluster.edit_config(2, "[tls]", &format!("[auth]\n{SHORT_TOKENS}\n\n[tls]"));
    cluster.start_each(&[0, 1, 2]);
    for member in cluster.all() {
        cluster.until_voting(member).await;
    }
    let long = Login::enable(&cluster, 0).await;
    for member in cluster.all() {
        until_clock_saved(&cluster, member).await;
    }
    let short = long.at(&cluster, 2).as_user("root");
    cluster.kill(&[0, 1]).await;
    sleep(LIFETIME).await;
    assert_eq!(verdict(&short).await, Err(BAD_TOKEN.into()));
    cluster.kill(&[2]).await;

    [0, 1].into_iter().for_each(|member| reboot(&cluster, member));
    cluster.start_each(&[0, 1]);
    for (login, member) in [(&short, 0), (&short, 1), (&long, 0), (&long, 1)] {
        assert_eq!(verdict(&login.at(&cluster, member)).await, Err(BAD_TOKEN.into()), "at n{member}");
    }
    let fresh = long.as_user("root");
    cluster.start(2);
    cluster.until_logged(2, &["a new epoch of the token clock"]).await;
    for member in cluster.all() {
        until("the new token is taken", async || fresh.at(&cluster, member).has("key").is_ok()).await;
        assert_eq!(verdict(&long.at(&cluster, member)).await, Err(BAD_TOKEN.into()), "at n{member}");
    }
}

#[tokio::test]
async fn a_lone_member_whose_clock_file_is_damaged_or_lost_expires_all_tokens_and_warns() {
    let mut cluster = Cluster::of(1, Mode::Tree).start().await;
    let (mut root, file) = (Login::enable(&cluster, 0).await, cluster.data(0).join("token-clock"));
    until_clock_saved(&cluster, 0).await;
    for is_lost in [false, true] {
        cluster.kill(&[0]).await;
        match is_lost {
            true => fs::remove_file(&file).unwrap(),
            false => edit(&file, |bytes| bytes[20] ^= 1),
        }
        cluster.start(0);
        assert_eq!(verdict(&root).await, Err(BAD_TOKEN.into()));
        cluster.until_logged(0, &["WARN", "every auth token is now invalid"]).await;
        root = root.as_user("root");
        assert_eq!(verdict(&root).await, Ok(()));
    }
}
