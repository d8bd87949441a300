//! `epiraft cert`, and running members that reload the files it writes.

use std::cell::{Cell, RefCell};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use api::client::{self, Tls};
use api::proto::watch_request::RequestUnion;
use api::proto::{WatchCreateRequest, WatchRequest};
use protocol::Mode;

use crate::harness::{Client, Cluster, epiraft, fails, finish, succeeds, until, within_deadline};

pub fn cert(cluster: &Cluster, arguments: &str) -> Command {
    let mut command = epiraft();
    command.arg("cert").args(arguments.split(' ')).arg("--dir").arg(cluster.path(""));
    command
}

/// Starts a cluster that requires client certificates.
pub async fn secure(size: usize) -> Cluster {
    let mut cluster = Cluster::of(size, Mode::default()).with("tls", "insecure_clients = false").init().await;
    cluster.all().for_each(|member| cluster.start(member));
    for member in cluster.all() {
        until("it serves", async || admits(&cluster, member, &cluster.client_tls()).await).await;
        cluster.until_voting(member).await;
    }
    cluster
}

/// Returns whether a new connection with these TLS settings can read a key.
pub async fn admits(cluster: &Cluster, member: usize, tls: &Tls) -> bool {
    let Ok(channel) = client::connect(&cluster.endpoint(member), tls).await else { return false };
    Client(client::kv(channel)).get("key").await.is_ok()
}

/// Returns TLS settings that present the certificate in `{stem}.pem`.
pub fn holder(cluster: &Cluster, stem: &str) -> Tls {
    let file = |suffix| Some(cluster.path(&format!("{stem}{suffix}")));
    Tls { cert: file(".pem"), key: file("-key.pem"), ..cluster.client_tls() }
}

#[tokio::test]
async fn the_authority_is_rotated_under_load_and_no_write_fails() {
    let mut cluster = secure(3).await;
    for (from, to) in [("client.pem", "old.crt"), ("client-key.pem", "old.key")] {
        fs::copy(cluster.path(from), cluster.path(to)).unwrap();
    }
    let old = Tls { cert: Some(cluster.path("old.crt")), key: Some(cluster.path("old.key")), ..cluster.client_tls() };
    let writer = RefCell::new(cluster.client_with(0, &old).await);
    let (written, done) = (Cell::new(0), Cell::new(false));
    let load = async {
        while !done.get() {
            let mut writer = writer.borrow().clone();
            writer.put("key", &(written.get() + 1).to_string()).await.unwrap();
            written.set(written.get() + 1);
        }
    };
    let rotation = async {
        for step in ["begin", "switch", "finish"] {
            if step == "finish" {
                // `finish` stops trusting the old CA, so the writer must move to its new certificate first.
                assert!(cluster.all().all(|member| !cluster.log(member).contains("link down")));
                writer.replace(cluster.client_with(0, &cluster.client_tls()).await);
                let before = written.get();
                until("the new connection is in use", async || written.get() > before + 1).await;
            }
            succeeds(&mut cert(&cluster, &format!("rotate-ca {step}"))).await;
            for member in cluster.all() {
                cluster.reload(member).await;
                assert!(admits(&cluster, member, &cluster.client_tls()).await, "{step}");
                assert_eq!(admits(&cluster, member, &old).await, step != "finish", "{step}");
                let before = written.get();
                until("writes go on", async || written.get() > before + 5).await;
            }
        }
        done.set(true);
    };
    tokio::join!(load, rotation);
    let refusals = |cluster: &Cluster| {
        [0, 1].map(|member| cluster.metric(member, r#"epiraft_peer_refusals_total{reason="certificate"}"#))
    };
    let links_ended = refusals(&cluster);

    // The restarted n2 trusts only the new CA, so it can link only if the others have reloaded their peer certificates
    // too.
    cluster.kill(&[2]).await;
    cluster.start(2);
    until("it serves again", async || admits(&cluster, 2, &cluster.client_tls()).await).await;
    cluster.until_meshed().await;
    assert_eq!(refusals(&cluster), links_ended);
    let mut reader = cluster.client_with(2, &cluster.client_tls()).await;
    assert_eq!(reader.get("key").await.unwrap(), Some(written.get().to_string()));
}

#[tokio::test]
async fn a_renewal_keeps_the_hosts_and_shows_in_the_metric() {
    let mut cluster = secure(1).await;
    let days_left = |cluster: &Cluster, label| {
        let series = format!(r#"epiraft_certificate_expiry_timestamp_seconds{{certificate="{label}"}}"#);
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64();
        ((cluster.metric(0, &series).unwrap() - now) / 86_400.0).round()
    };
    assert_eq!([days_left(&cluster, "member"), days_left(&cluster, "ca")], [1825.0, 3650.0]);
    succeeds(&mut cert(&cluster, "renew n0 --valid-for 7d")).await;
    cluster.reload(0).await;
    assert_eq!(days_left(&cluster, "member"), 7.0);
    assert!(cluster.process(0).output().contains("the member certificate is valid only until"));
    cluster.until_logged(0, &["reloaded the certificates; the member certificate is valid until 2"]).await;

    succeeds(&mut cert(&cluster, "client app")).await;
    assert!(admits(&cluster, 0, &holder(&cluster, "app")).await);
    for key in ["app-key.pem", "n0/member-key.pem"] {
        assert_eq!(fs::metadata(cluster.path(key)).unwrap().permissions().mode() & 0o777, 0o600);
    }
    assert_eq!(succeeds(&mut cert(&cluster, "list")).await.lines().count(), 4);
}

#[tokio::test]
async fn a_removed_members_certificate_opens_no_client_port() {
    let cluster = secure(3).await;
    let own = holder(&cluster, "n2/member");
    assert!(admits(&cluster, 0, &own).await);
    let tls = ["--cacert", "ca.pem", "--cert", "client.pem", "--key", "client-key.pem"];
    succeeds(cluster.ask(0, &["member", "remove", "n2"]).args(tls).current_dir(cluster.path(""))).await;
    until("clients are served", async || admits(&cluster, 0, &cluster.client_tls()).await).await;
    assert!(!admits(&cluster, 0, &own).await);
}

#[tokio::test]
async fn removing_a_member_ends_its_open_connections_and_watches() {
    let cluster = secure(3).await;
    let channel = cluster.channel(0, &holder(&cluster, "n2/member")).await;
    let create = RequestUnion::CreateRequest(WatchCreateRequest { key: "key".into(), ..Default::default() });
    let first = WatchRequest { request_union: Some(create) };
    let (_requests, mut events) = client::watch(channel.clone(), first).await.unwrap();
    assert!(events.message().await.unwrap().unwrap().created);
    let mut bystander = cluster.client_with(0, &holder(&cluster, "n1/member")).await;

    // The request to remove n2 is answered, although its connection also presents n2's certificate.
    let tls = ["--cacert", "ca.pem", "--cert", "n2/member.pem", "--key", "n2/member-key.pem"];
    succeeds(cluster.ask(0, &["member", "remove", "n2"]).args(tls).current_dir(cluster.path(""))).await;
    until("others still write", async || bystander.put("key", "secret").await.is_ok()).await;
    let next = within_deadline("the watch ends", events.message()).await;
    assert!(next.is_err(), "{next:?}");
    assert!(Client(client::kv(channel)).put("key", "forged").await.is_err());
    cluster.until_logged(0, &["WARN", "a removed member's"]).await;
}

#[tokio::test]
async fn mistakes_and_steps_out_of_order_are_refused() {
    let cluster = Cluster::of(1, Mode::default()).init().await;
    for (arguments, complaint) in [
        ("client ca", "exists already"),
        ("client client", "exists already"),
        ("renew n7", "no member or client"),
        ("rotate-ca switch", "`rotate-ca begin` first"),
    ] {
        fails(&mut cert(&cluster, arguments), 1, complaint).await;
    }
    succeeds(&mut cert(&cluster, "rotate-ca begin")).await;
    let trusted = fs::read(cluster.path("ca.pem")).unwrap();
    succeeds(&mut cert(&cluster, "rotate-ca begin")).await;
    assert_eq!(fs::read(cluster.path("n0/ca.pem")).unwrap(), trusted);
    fails(&mut cert(&cluster, "rotate-ca finish"), 1, "`rotate-ca switch` first").await;
    succeeds(&mut cert(&cluster, "rotate-ca switch")).await;
    fails(&mut cert(&cluster, "rotate-ca begin"), 1, "`rotate-ca finish` first").await;

    succeeds(&mut cert(&cluster, "member n0 localhost --valid-for 1s")).await;
    until("it has expired", async || {
        let (code, output) = finish(epiraft().arg("check-config").arg(cluster.config(0)), "").await;
        code == Some(78) && output.contains("member.pem expired on 2") && output.contains("`epiraft cert renew n0`")
    })
    .await;
    let listed = succeeds(&mut cert(&cluster, "list")).await;
    assert!(listed.lines().all(|line| line.ends_with("  expired") == line.starts_with("member")), "{listed}");
}

#[tokio::test]
async fn a_client_command_names_the_file_that_is_at_fault() {
    let (cluster, other) = (secure(1).await, Cluster::of(1, Mode::default()).init().await);
    for file in ["ca.pem", "client.pem", "client-key.pem"] {
        fs::copy(other.path(file), cluster.path(&format!("old-{file}"))).unwrap();
    }
    let get = |ca: &str, cert: &str, key: &str| {
        cluster.command(&format!("get key --cacert {ca}.pem --cert {cert}.pem --key {key}-key.pem"))
    };
    fails(&mut get("old-ca", "client", "client"), 1, "not from a CA in --cacert old-ca.pem").await;
    let mismatch = "old-client-key.pem does not belong to the client certificate in client.pem";
    fails(&mut get("ca", "client", "old-client"), 1, mismatch).await;
    // The text depends on whether the client sees the member's alert before it sees the closed connection.
    until("the client certificate is named", async || {
        let (code, output) = finish(&mut get("ca", "old-client", "old-client"), "").await;
        code == Some(1) && output.contains("--cert old-client.pem")
    })
    .await;
    let metrics_port = cluster.metrics_endpoint(0);
    fails(get("ca", "client", "client").env("EPIRAFT_ENDPOINTS", metrics_port), 1, "not its metrics port").await;
}

#[tokio::test]
async fn check_config_warns_of_files_that_do_not_fit_together() {
    let cluster = Cluster::of(1, Mode::default()).with("tls", "insecure_clients = false").init().await;
    let check = async || succeeds(epiraft().args(["check-config", "--config"]).arg(cluster.config(0))).await;
    let report = check().await;
    assert!(!report.contains("warning"), "{report}");

    let other = Cluster::of(1, Mode::default()).init().await;
    succeeds(&mut cert(&other, "member n0 db.example.net")).await;
    for file in ["n0/ca.pem", "n0/member.pem", "n0/member-key.pem"] {
        fs::copy(other.path(file), cluster.path(file)).unwrap();
    }
    cluster.edit_config(0, "\npeer = ", "\npeer = '0.0.0.0:7' # ");
    let report = check().await;
    for words in ["clients see: db.example.net", "does not list 127.", "is from the CA of cluster", "has port 7, but"] {
        assert!(report.contains(words), "{words}: {report}");
    }
}
