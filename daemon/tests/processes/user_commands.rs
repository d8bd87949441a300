//! `user`, `role` and `auth`, and how every command logs in.

use std::fs;

use api::PasswordHash;
use api::client::Tls;
use protocol::Mode;

use crate::harness::auth::{SHORT_TOKENS, by, password, until_ready_for_users};
use crate::harness::{Cluster, Process, epiraft, fails, finish, succeeds, until};

async fn as_root(cluster: &Cluster, line: &str) -> String {
    succeeds(&mut by("root", cluster.command(line))).await
}

#[tokio::test]
async fn users_and_roles_are_managed_and_authentication_goes_on_and_off() {
    let cluster = &Cluster::of(1, Mode::default()).start().await;
    until_ready_for_users(|line| cluster.command(line)).await;
    fails(&mut cluster.command("auth enable"), 1, "`epiraft user add root`").await;
    fails(&mut cluster.command("user add root"), 1, "the password is empty").await;
    fails(&mut cluster.command("user add root:secret"), 1, "cannot contain `:`").await;
    fs::write(cluster.path("secret"), password("root") + "\n").unwrap();
    // While authentication is off, a command may log in as a user that does not exist yet.
    as_root(cluster, "user add root --new-password-file secret").await;
    assert_eq!(as_root(cluster, "auth enable").await, "Gave the user root the role root.\nAuthentication is on.\n");
    assert!(succeeds(&mut cluster.command("auth status --json")).await.contains(r#""enabled":true"#));

    for line in ["user add robot --no-password", "role add reader", "user grant-role robot reader"] {
        as_root(cluster, line).await;
    }
    for grant in ["read a", "write b d", "readwrite e/ --prefix", "read f --from-key", "read  --prefix"] {
        as_root(cluster, &format!("role grant-permission reader {grant}")).await;
    }
    let grants = "read key \"a\"\nwrite from \"b\" up to \"d\"\nreadwrite prefix \"e/\"\nread from \"f\" on\n";
    assert_eq!(as_root(cluster, "role get reader").await, format!("read all keys\n{grants}"));
    as_root(cluster, "role revoke-permission reader  --from-key").await;
    assert_eq!(as_root(cluster, "role get reader").await, grants);
    assert_eq!(as_root(cluster, "user get robot").await, "reader\n");
    assert_eq!(as_root(cluster, "user list").await, "robot\nroot\n");
    assert_eq!(as_root(cluster, "role list").await, "reader\nroot\n");
    as_root(cluster, "user revoke-role robot reader").await;
    assert_eq!(as_root(cluster, "user get robot").await, "");
    as_root(cluster, "user delete robot").await;
    as_root(cluster, "role delete reader").await;
    assert_eq!(as_root(cluster, "user list").await + &as_root(cluster, "role list").await, "root\nroot\n");

    assert_eq!(finish(&mut by("root", cluster.command("user passwd root")), "another\n").await.0, Some(0));
    fails(&mut by("root", cluster.command("auth disable")), 1, "authentication failed").await;
    fs::write(cluster.path("secret"), "another").unwrap();
    // `--password-file` takes precedence over the password in the environment.
    as_root(cluster, "auth disable --password-file secret").await;
    assert_eq!(succeeds(&mut cluster.command("auth status")).await, "Authentication is off.\n");
}

#[tokio::test]
async fn a_refusal_is_final_and_says_what_to_do() {
    let cluster = &Cluster::of(1, Mode::default()).start().await;
    cluster.enable_auth("app/").await;
    for (mut command, hint) in [
        (cluster.command("put app/key tea"), "Log in with --user"),
        (cluster.command("watch app/key"), "Log in with --user"),
        (cluster.command("status"), "Log in with --user"),
        (by("app", cluster.command("put other tea")), "No role of `app`"),
        (by("app", cluster.command("watch other")), "may read these keys"),
        (by("app", cluster.command("snapshot save backup")), "No role of `app`"),
        (by("app", cluster.command("lock other -- true")), "No role of `app`"),
        (by("nobody", cluster.command("put app/key tea")), "Check that `nobody` exists"),
        (cluster.command("put app/key tea --user app"), "no terminal"),
        (cluster.command("put app/key tea --user app:sesame"), "only a name"),
        (cluster.command("put app/key tea --user app --password-file absent"), "cannot read a password from absent"),
    ] {
        let (code, output) = finish(&mut command, "").await;
        assert!(code == Some(1) && output.contains(hint), "{command:?}: {output}");
        assert!(!output.contains("may or may not") && !output.contains("sesame"), "{command:?}: {output}");
    }
    assert!(!as_root(cluster, "put --help").await.contains("sesame"));
}

#[tokio::test]
async fn every_command_logs_in() {
    let cluster = &Cluster::of(3, Mode::default()).start_voting().await;
    cluster.until_meshed().await;
    cluster.enable_auth("app/").await;
    for line in ["put a b --ttl 60", "get a", "del a", "compact 2", "lease list", "level", "snapshot save backup"] {
        as_root(cluster, line).await;
    }
    as_root(cluster, "member update n1 --zone lisbon").await;
    let peer = format!("{}:{}", cluster.subnet.host(1), crate::harness::PEER_PORT);
    assert!(as_root(cluster, "member list").await.contains(&peer));
    let list = succeeds(&mut cluster.command("member list")).await;
    assert!(list.contains("n1") && !list.contains(&peer), "{list}");
    let status = succeeds(&mut by("app", cluster.ask(0, &["status", "--json"]))).await;
    assert_eq!(status.matches(r#""state": "ok""#).count(), 3, "{status}");

    let environment = succeeds(&mut by("app", cluster.command("lock app/door -- env"))).await;
    assert!(environment.contains("EPIRAFT_LOCK_KEY=app/door/") && !environment.contains(&password("app")));
}

#[tokio::test]
async fn long_commands_survive_enabling_auth_token_expiry_and_the_loss_of_their_member() {
    let builder = Cluster::of(3, Mode::default()).with("auth", SHORT_TOKENS).option("--priority=n0=never");
    let mut cluster = builder.start_voting().await;
    let start = |name, line: &str| Process::start(&mut by("app", cluster.command(line)), &cluster.path(name));
    let lease = succeeds(&mut cluster.command("lease grant 6")).await;
    let mut keeper = start("keeper", &format!("lease keep-alive {}", lease.trim()));
    let mut watch = start("watch", "watch app/key --rev=1");
    let mut lock = start("lock", "lock app/door --ttl 6 -- head -n1");
    until("the lock is taken", async || !as_root(&cluster, "get app/door/ --prefix").await.is_empty()).await;
    as_root(&cluster, "put app/key before").await;
    watch.prints("before").await;

    cluster.enable_auth("app/").await;
    as_root(&cluster, "put app/key enabled").await;
    watch.prints("enabled").await;
    cluster.until_tokens_expire(0, &Tls::default()).await;
    cluster.kill(&[0]).await;
    as_root(&cluster, "put app/key expired").await;
    watch.prints("expired").await;

    as_root(&cluster, "auth revoke-tokens").await;
    as_root(&cluster, "put timer set --ttl 7").await;
    until("more than a TTL has passed", async || as_root(&cluster, "get timer").await.is_empty()).await;
    as_root(&cluster, "put app/key revoked").await;
    watch.prints("revoked").await;
    assert_eq!(watch.output().matches("PUT").count(), 4);
    assert!(keeper.status().is_none() && as_root(&cluster, "lease list").await.contains(&lease));
    lock.write_line("still held");
    assert_eq!((lock.ended().await.code(), lock.output()), (Some(0), "still held\n".to_owned()));

    // Logging in again cannot help now, so the watch does not go on trying.
    as_root(&cluster, "user delete app").await;
    watch.prints("authentication failed").await;
    assert_eq!(watch.ended().await.code(), Some(1));
}

#[tokio::test]
async fn hash_password_needs_no_cluster() {
    let hash = async |input: &str| finish(epiraft().args(["auth", "hash-password"]), input).await;
    assert!(hash("sesame\n").await.1.parse::<PasswordHash>().unwrap().matches("sesame"));
    for (input, complaint) in [("\n", "empty"), (&"x".repeat(73), "at most 72 bytes")] {
        let (code, output) = hash(input).await;
        assert!(code == Some(1) && output.contains(complaint), "{output}");
    }
}
