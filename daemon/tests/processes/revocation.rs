//! `epiraft cert revoke`, and what a reload then does to clients and peers.

use std::fs;

use protocol::Mode;
use rustix::process::Signal;
use rustls::version::{TLS12, TLS13};

use crate::certificates::{admits, cert, holder, secure};
use crate::harness::tls_client::TlsClient;
use crate::harness::{Cluster, epiraft, fails, succeeds, throughout, until};

const LIST: &str = "n0/epiraft-crl.pem";

async fn run(cluster: &Cluster, commands: &[&str]) -> String {
    let mut output = String::new();
    for command in commands {
        output += &succeeds(&mut cert(cluster, command)).await;
    }
    output
}

#[tokio::test]
async fn a_certificate_does_not_outlive_its_expiry_in_resumed_sessions() {
    let cluster = secure(1).await;
    run(&cluster, &["client brief --valid-for 5s"]).await;
    let (dialler, mut resumptions) = (TlsClient::new(&holder(&cluster, "brief")), 0);
    until("it is refused", async || {
        let mut session = dialler.begin(&cluster.endpoint(0));
        let is_served = session.is_served();
        resumptions += usize::from(session.was_resumed());
        !is_served
    })
    .await;
    assert!(resumptions > 0);
}

#[tokio::test]
async fn a_new_member_gets_the_revocations_and_tls_tables_but_not_the_recovery_hash() {
    let cluster = Cluster::of(1, Mode::default()).start().await;
    run(&cluster, &["client gone", "revoke gone"]).await;
    for (from, to) in [(LIST, "n0/list.pem"), ("ca.pem", "n0/clients.pem")] {
        fs::copy(cluster.path(from), cluster.path(to)).unwrap();
    }
    let hash = api::PasswordHash::of("way back").unwrap();
    let tables = format!(
        "crl = 'list.pem'\n[tls.client]\nca = 'clients.pem'\n[tls.metrics]\ncert = 'own.pem'\nkey = 'own-key.pem'\n\
         [auth]\ntoken_ttl = '1h'\nrecovery_hash = '{}'\n[replication]",
        hash.as_str()
    );
    cluster.edit_config(0, "[replication]", &tables);
    let (out, member) = (cluster.path("elsewhere"), format!("n1={}", cluster.subnet.host(1)));
    let mut add = cluster.ask(0, &["member", "add", &member, "--learner"]);
    let said = succeeds(add.arg("--out").arg(&out).arg("--ca-dir").arg(cluster.path(""))).await;
    assert!(said.contains("own.pem, own-key.pem"), "{said}");

    let home = out.join("n1");
    let config = fs::read_to_string(home.join("epiraft.toml")).unwrap();
    assert!(["[tls.client]", "token_ttl"].iter().all(|text| config.contains(text)) && !config.contains("recovery"));
    for (from, to) in [("member.pem", "own.pem"), ("member-key.pem", "own-key.pem")] {
        fs::copy(home.join(from), home.join(to)).unwrap();
    }
    let checked = succeeds(epiraft().arg("check-config").arg(home.join("epiraft.toml"))).await;
    assert!(checked.contains("epiraft-crl.pem: 1") && checked.contains("list.pem: 1"), "{checked}");
}

#[tokio::test]
async fn a_revoked_client_is_cut_off_whether_open_resumed_or_in_its_handshake() {
    let mut cluster = secure(1).await;
    let endpoint = cluster.endpoint(0);
    let mut bystander = TlsClient::new(&cluster.client_tls()).begin(&endpoint);
    for (name, version) in [("app", &TLS12), ("job", &TLS13)] {
        run(&cluster, &[&format!("client {name}")]).await;
        let dialler = || TlsClient::speaking(version, &holder(&cluster, name));
        let (returning, mut halfway) = (dialler(), dialler().begin(&endpoint));
        let mut first = returning.begin(&endpoint);
        assert!(first.is_served() && bystander.is_served());
        let mut resumed = returning.begin(&endpoint);
        assert!(resumed.is_served() && resumed.was_resumed());

        let closed = cluster.metric(0, &crate::harness::closed_for("tls")).unwrap() as usize;
        run(&cluster, &[&format!("revoke {name}")]).await;
        cluster.reload(0).await;
        cluster.until_closed(0, "tls", closed + 2).await;
        assert!(!first.is_served() && !resumed.is_served() && !halfway.is_served(), "{name}");
        assert!(!returning.is_served(&endpoint) && bystander.is_served(), "{name}");
        cluster.until_closed(0, "tls", closed + 4).await;
    }
    cluster.until_logged(0, &["WARN", "certificate has been revoked"]).await;

    cluster.kill(&[0]).await;
    cluster.start(0);
    until("it serves again", async || admits(&cluster, 0, &cluster.client_tls()).await).await;
    assert!(!admits(&cluster, 0, &holder(&cluster, "app")).await);
}

#[tokio::test]
async fn a_revocation_outlives_renewals_and_a_rotation() {
    let mut cluster = secure(1).await;
    run(&cluster, &["client early", "client late", "client kept", "revoke early", "renew"]).await;
    for file in ["kept.pem", "kept-key.pem"] {
        fs::copy(cluster.path(file), cluster.path(&format!("n0/old-{file}"))).unwrap();
    }
    run(&cluster, &["rotate-ca begin", "revoke late.pem"]).await;
    assert!(run(&cluster, &["rotate-ca switch"]).await.contains("Left out `late`"));
    cluster.reload(0).await;
    let mut old = TlsClient::new(&holder(&cluster, "n0/old-kept")).begin(&cluster.endpoint(0));
    assert!(old.is_served());

    // The old CA is still trusted, so what it issued can still be revoked.
    run(&cluster, &["revoke n0/old-kept.pem"]).await;
    for step in ["list", "rotate-ca finish", "renew"] {
        run(&cluster, &[step]).await;
        cluster.reload(0).await;
        for name in ["early", "late", "n0/old-kept", "kept"] {
            assert_eq!(admits(&cluster, 0, &holder(&cluster, name)).await, name == "kept", "{name} after {step}");
        }
    }
    let listed = run(&cluster, &["list"]).await;
    assert!(listed.contains("early  revoked") && listed.matches("revoked").count() == 3, "{listed}");
    assert!(!old.is_served() && !cluster.path("ca-previous-key.pem").exists());

    run(&cluster, &["renew early"]).await;
    assert!(admits(&cluster, 0, &holder(&cluster, "early")).await);
}

/// Copies a certificate and its key to `kept/{copy}`, where `epiraft cert` does not look.
fn keep(cluster: &Cluster, stem: &str, copy: &str) {
    fs::create_dir_all(cluster.path("kept")).unwrap();
    for suffix in [".pem", "-key.pem"] {
        fs::copy(cluster.path(&format!("{stem}{suffix}")), cluster.path(&format!("kept/{copy}{suffix}"))).unwrap();
    }
}

#[tokio::test]
async fn revoking_a_name_covers_all_its_certificates_so_far_and_no_later_one() {
    let mut cluster = secure(1).await;
    run(&cluster, &["client app"]).await;
    keep(&cluster, "app", "first");
    keep(&cluster, "client", "from-init");
    run(&cluster, &["renew"]).await;
    keep(&cluster, "app", "second");
    run(&cluster, &["rotate-ca begin", "rotate-ca switch"]).await;
    keep(&cluster, "app", "third");
    let said = run(&cluster, &["revoke app client", "renew app"]).await;
    cluster.reload(0).await;
    for stem in ["kept/first", "kept/second", "kept/third", "kept/from-init", "app"] {
        assert_eq!(admits(&cluster, 0, &holder(&cluster, stem)).await, stem == "app", "{stem}");
    }
    assert!(said.contains("Revoked 3 certificates of `app`") && !said.contains("no record"), "{said}");

    // A client can still be revoked after its files are deleted. A member with the same name is a separate holder, so
    // the bare name becomes ambiguous.
    keep(&cluster, "app", "last");
    ["app.pem", "app-key.pem"].iter().for_each(|file| fs::remove_file(cluster.path(file)).unwrap());
    run(&cluster, &["member app localhost"]).await;
    fails(&mut cert(&cluster, "revoke app"), 1, "`client:app`").await;
    run(&cluster, &["revoke client:app"]).await;
    cluster.reload(0).await;
    assert!(!admits(&cluster, 0, &holder(&cluster, "kept/last")).await);
    assert!(run(&cluster, &["list"]).await.lines().any(|line| line.ends_with("app  localhost")));
}

#[tokio::test]
async fn a_missing_record_of_issued_certificates_is_reported_and_started() {
    let cluster = Cluster::of(1, Mode::default()).start().await;
    let (out, member) = (cluster.path("elsewhere"), format!("n1={}", cluster.subnet.host(1)));
    // Imitate a folder from an older release, which kept no record of issued certificates.
    let _ = fs::remove_file(cluster.path("issued-certificates.txt"));
    let said = run(&cluster, &["renew client", "revoke client"]).await;
    assert!(said.contains("Revoked 2 certificates") && said.contains("no record"), "{said}");

    let mut add = cluster.ask(0, &["member", "add", &member, "--learner"]);
    succeeds(add.arg("--out").arg(&out).arg("--ca-dir").arg(cluster.path(""))).await;
    run(&cluster, &["revoke n1"]).await;
    fs::copy(cluster.path(LIST), out.join("n1/epiraft-crl.pem")).unwrap();
    fails(epiraft().arg("check-config").arg(out.join("n1/epiraft.toml")), 78, "has been revoked").await;
}

#[tokio::test]
async fn a_revoked_member_loses_its_links_and_its_relays_until_it_is_renewed() {
    let mut cluster = Cluster::of(3, Mode::Tree).option("--priority=n1,n2=never").start_voting().await;
    cluster.until_meshed().await;
    // A member reloads a revocation list that appears beside its CA file without a signal. To control when n1 and n2
    // see the list, make them load their CA from a folder that will have none.
    for member in [1, 2] {
        fs::create_dir_all(cluster.path("bare")).unwrap();
        fs::copy(cluster.path("ca.pem"), cluster.path("bare/ca.pem")).unwrap();
        cluster.edit_config(member, "\"ca.pem\"", "\"../bare/ca.pem\"");
        cluster.reload(member).await;
        cluster.edit_config(member, "\"../bare/ca.pem\"", "\"ca.pem\"");
    }
    assert!(run(&cluster, &["revoke n2"]).await.contains("member remove n2"));
    fails(epiraft().arg("check-config").arg(cluster.config(2)), 78, "has been revoked").await;

    // n1 has not read the list, and would carry n2's requests to the leader.
    cluster.reload(0).await;
    cluster.until_counted(2, "epiraft_unreachable_peers", 1.0).await;
    assert!(cluster.client(2).await.put("by", "n2").await.is_err());
    assert_eq!(cluster.read(1, "by").await, None);

    cluster.reload(1).await;
    cluster.until_refused(1, "revoked").await;
    cluster.until_counted(2, "epiraft_unreachable_peers", 2.0).await;
    cluster.client(1).await.put("by", "n1").await.unwrap();
    throughout(async || assert_eq!(cluster.metric(2, "epiraft_unreachable_peers"), Some(2.0))).await;
    assert_eq!(cluster.log(0).matches("link down").count(), 1);

    run(&cluster, &["renew n2"]).await;
    cluster.reload(2).await;
    assert_eq!(cluster.read(2, "by").await.as_deref(), Some("n1"));

    let newcomer = cluster.add(0, &[]).await;
    assert!(succeeds(epiraft().arg("check-config").arg(cluster.config(newcomer))).await.contains("crl.pem: 1"));
}

#[tokio::test]
async fn a_bad_revocation_list_fails_the_start_and_the_reload_and_changes_nothing() {
    let (mut cluster, other) = (secure(1).await, Cluster::of(1, Mode::default()).init().await);
    run(&cluster, &["client app", "revoke app"]).await;
    run(&other, &["revoke client"]).await;
    fails(cert(&cluster, "revoke").arg(other.path("client.pem")), 1, "not from a CA whose key").await;
    for (target, complaint) in [("nobody", "no member or client"), ("ca.pem", "the CA itself")] {
        fails(&mut cert(&cluster, &format!("revoke client {target}")), 1, complaint).await;
    }
    fs::rename(cluster.path(LIST), cluster.path("n0/named.pem")).unwrap();
    cluster.edit_config(0, "[tls]", "[tls]\ncrl = \"named.pem\"");
    cluster.reload(0).await;
    assert!(!cluster.log(0).contains("need a restart"));

    let [good, foreign] = [cluster.path("n0/named.pem"), other.path(LIST)].map(|path| fs::read(path).unwrap());
    let cases = [
        (None, "cannot read"),
        (Some([&good[..], &foreign].concat()), "no trusted CA has signed"),
        (Some(good[..good.len() / 2].to_vec()), "cut short"),
    ];
    fs::remove_file(cluster.path("n0/named.pem")).unwrap();
    for (content, complaint) in cases {
        content.into_iter().for_each(|content| fs::write(cluster.path("n0/named.pem"), content).unwrap());
        cluster.signal(&[0], Signal::HUP);
        cluster.until_logged(0, &["the reload failed", "named.pem", complaint]).await;
        assert!(
            admits(&cluster, 0, &cluster.client_tls()).await && !admits(&cluster, 0, &holder(&cluster, "app")).await
        );
        fails(&mut cluster.run_command(0), 78, complaint).await;
    }
}
