//! Members and clients whose certificates and revocation lists come from a CA that OpenSSL runs.

use std::fs;

use protocol::Mode;

use crate::harness::{Cluster, epiraft, fails, finish, succeeds, until};
use crate::tls::{P256, RSA, holding, make, within};
use crate::{curl, tool};

const BOTH: &str = "serverAuth,clientAuth";

async fn openssl(cluster: &Cluster, line: &str) {
    succeeds(&mut within(cluster, tool("openssl"), line)).await;
}

fn join(cluster: &Cluster, parts: &[&str], whole: &str) {
    let bytes: Vec<u8> = parts.iter().flat_map(|part| fs::read(cluster.path(part)).unwrap()).collect();
    fs::write(cluster.path(whole), bytes).unwrap();
}

/// Makes a root CA named `root`, and an intermediate CA named `issuing`.
async fn make_authorities(cluster: &Cluster) {
    make(cluster, "root", RSA).await;
    make(cluster, "issuing", &format!("{P256} -CA root.pem -CAkey root-key.pem")).await;
    for ca in ["root", "issuing"] {
        let settings = format!("[ca]\ndefault_ca = own\n[own]\ndatabase = {ca}.txt\ndefault_md = sha256\n");
        fs::write(cluster.path(&format!("{ca}.cnf")), settings).unwrap();
        fs::write(cluster.path(&format!("{ca}.txt")), "").unwrap();
    }
}

async fn issue(cluster: &Cluster, stem: &str, key: &str, names: &str, usages: &str) {
    let extensions = format!("-addext subjectAltName={names} -addext extendedKeyUsage={usages}");
    let signer = "-CA issuing.pem -CAkey issuing-key.pem -addext basicConstraints=CA:FALSE";
    make(cluster, stem, &format!("{key} {signer} {extensions}")).await;
    let file = format!("{stem}.pem");
    join(cluster, &[&file, "issuing.pem"], &file);
}

async fn as_authority(cluster: &Cluster, ca: &str, line: &str) {
    openssl(cluster, &format!("ca -config {ca}.cnf -cert {ca}.pem -keyfile {ca}-key.pem {line}")).await;
}

async fn is_served(cluster: &Cluster, stem: &str) -> bool {
    let curl = curl(&format!("https://{}/version", cluster.endpoint(0)));
    finish(&mut within(cluster, curl, &format!("--cacert root.pem {}", holding(stem))), "").await.0 == Some(0)
}

fn add_tables(cluster: &Cluster, member: usize, tables: &str) {
    cluster.edit_config(member, "[replication]", &format!("{tables}\n[replication]"));
}

#[tokio::test]
async fn a_cluster_moves_to_dns_and_ip_names_one_member_at_a_time_and_then_grows() {
    let mut cluster = Cluster::of(3, Mode::default()).start_voting().await;
    make_authorities(&cluster).await;
    let rows =
        format!("[tls.members]\nn0 = 'db0.test'\nn1 = ['old.test', 'DB1.test']\nn2 = '{}'", cluster.subnet.host(2));
    for member in cluster.all() {
        join(&cluster, &["ca.pem", "root.pem"], &format!("n{member}/ca.pem"));
        add_tables(&cluster, member, &rows);
        cluster.reload(member).await;
    }
    let address = format!("IP:{}", cluster.subnet.host(2));
    let kinds =
        [(RSA, "DNS:db0.test", "RSA PRIVATE"), (P256, "DNS:db1.test", "EC PRIVATE"), (RSA, &address, "PRIVATE")];
    for (member, (key, names, label)) in kinds.into_iter().enumerate() {
        issue(&cluster, &format!("n{member}/member"), key, &format!("{names},DNS:*.test,DNS:localhost"), BOTH).await;
        let file = format!("n{member}/member-key.pem");
        if label != "PRIVATE" {
            openssl(&cluster, &format!("pkey -traditional -in {file} -out converted")).await;
            join(&cluster, &["converted"], &file);
        }
        assert!(fs::read_to_string(cluster.path(&file)).unwrap().contains(&format!("BEGIN {label} KEY")));
        // The restart forces new handshakes, while some peers have URI names and others have DNS or IP names.
        cluster.kill(&[member]).await;
        cluster.start(member);
        cluster.until_serving().await;
        cluster.until_meshed().await;
    }
    for member in cluster.all() {
        join(&cluster, &["root.pem"], &format!("n{member}/ca.pem"));
        cluster.reload(member).await;
    }
    assert!(cluster.all().all(|member| !cluster.log(member).contains("ending a link")));
    cluster.client(0).await.put("key", "value").await.unwrap();

    // If the new member's folder exists already, `member add` uses it and needs no CA key.
    fs::create_dir(cluster.home(3)).unwrap();
    join(&cluster, &["root.pem"], "n3/ca.pem");
    fs::remove_file(cluster.path("ca-key.pem")).unwrap();
    issue(&cluster, "n3/member", P256, "DNS:db3.test", BOTH).await;
    let [model, host] = [0, 3].map(|member| cluster.subnet.host(member).to_string());
    let text = fs::read_to_string(cluster.config(0)).unwrap().replace(&model, &host).replace("\"n0\"", "\"n3\"");
    let row = format!("[[peers]]\nname = 'n0'\naddress = '{model}:{}'", crate::harness::PEER_PORT);
    fs::write(cluster.config(3), format!("joining = true\n{text}\n{row}")).unwrap();
    (0..4).for_each(|member| cluster.edit_config(member, "[tls.members]", "[tls.members]\nn3 = 'db3.test'"));
    let newcomer = cluster.add(0, &[]).await;
    cluster.start(newcomer);
    cluster.until_refused(0, "not_a_member").await;
    for member in 0..3 {
        cluster.reload(member).await;
    }
    assert_eq!(cluster.read(newcomer, "key").await.as_deref(), Some("value"));

    cluster.until_meshed().await;
    cluster.edit_config(0, "n3 = 'db3.test'", "");
    cluster.reload(0).await;
    cluster.until_logged(0, &["ending a link", "n3"]).await;
}

/// Writes the files of two members with certificates from the company's CA, and starts only n0.
async fn first_of_two(tables: &str) -> Cluster {
    let mut cluster = Cluster::of(2, Mode::default()).init().await;
    make_authorities(&cluster).await;
    for member in cluster.all() {
        join(&cluster, &["root.pem"], &format!("n{member}/ca.pem"));
        issue(&cluster, &format!("n{member}/member"), P256, &format!("DNS:db{member}.test"), BOTH).await;
        add_tables(&cluster, member, "[tls.members]\nn0 = 'db0.test'\nn1 = 'db1.test'\nremoved = 'db9.test'");
    }
    issue(&cluster, "server", RSA, &format!("IP:{}", cluster.subnet.host(0)), "serverAuth").await;
    issue(&cluster, "app", P256, "DNS:app.test", "clientAuth").await;
    as_authority(&cluster, "issuing", "-gencrl -crldays 1 -out n0/list").await;
    add_tables(&cluster, 0, &format!("[tls.client]\ncert = '../server.pem'\nkey = '../server-key.pem'\n{tables}"));
    cluster.edit_config(0, "[tls]", "[tls]\ncrl = 'list'");
    cluster.start(0);
    until("it serves", async || is_served(&cluster, "app").await).await;
    cluster
}

#[tokio::test]
async fn no_other_certificate_from_the_same_ca_passes_for_a_member() {
    let mut cluster = first_of_two("").await;
    issue(&cluster, "removed", P256, "DNS:db9.test", BOTH).await;
    assert!(is_served(&cluster, "n1/member").await && !is_served(&cluster, "removed").await);

    for (names, usages, complaint) in [
        ("DNS:db1.test", "clientAuth", "both serverAuth and clientAuth"),
        ("DNS:db1.test", "serverAuth", "both serverAuth and clientAuth"),
        ("DNS:*.test", BOTH, "[tls.members]"),
        ("DNS:db1.test,DNS:db0.test", BOTH, "names `n0` and `n1`"),
    ] {
        issue(&cluster, "n1/member", P256, names, usages).await;
        fails(epiraft().arg("check-config").arg(cluster.config(1)), 78, complaint).await;
    }

    // n1's own config file accepts each of these certificates, so n0 must be the one that refuses them. Their common
    // name is `n1`, which must not count.
    cluster.edit_config(1, "'db1.test'", "'own.test'");
    cluster.edit_config(1, "'db9.test'", "'other.test'");
    for (names, reason) in [("DNS:*.test", "not_a_member"), ("DNS:db1.test,DNS:db9.test", "wrong_name")] {
        issue(&cluster, "n1", P256, &format!("DNS:own.test,{names}"), BOTH).await;
        join(&cluster, &["n1.pem"], "n1/member.pem");
        join(&cluster, &["n1-key.pem"], "n1/member-key.pem");
        cluster.start(1);
        cluster.until_refused(0, reason).await;
        assert_eq!(cluster.metric(0, "epiraft_unreachable_peers"), Some(1.0));
        cluster.kill(&[1]).await;
    }
}

#[tokio::test]
async fn openssls_lists_are_read_as_pem_and_der_and_hold_when_out_of_date() {
    let mut cluster = first_of_two("ca = '../root.pem'").await;
    cluster.start(1);
    until("the two are linked", async || cluster.metric(0, "epiraft_has_leader") == Some(1.0)).await;

    // The client port's own revocation list does not apply to peers. This list has version 1 and is in DER.
    as_authority(&cluster, "issuing", "-revoke n1/member.pem").await;
    as_authority(&cluster, "issuing", "-gencrl -crldays 1 -out first").await;
    openssl(&cluster, "crl -in first -outform DER -out n0/clients.der").await;
    cluster.edit_config(0, "[tls.client]", "[tls.client]\ncrl = 'clients.der'");
    cluster.reload(0).await;
    assert!(is_served(&cluster, "app").await && !is_served(&cluster, "n1/member").await);
    assert!(!cluster.log(0).contains("ending a link"));

    // If a file holds several lists from one CA, all of them count. Giving a reason makes this a version 2 list.
    as_authority(&cluster, "issuing", "-revoke app.pem -crl_reason keyCompromise").await;
    let dates = "-crl_lastupdate 20200101000000Z -crl_nextupdate 20200201000000Z";
    as_authority(&cluster, "issuing", &format!("-gencrl {dates} -out stale")).await;
    as_authority(&cluster, "root", "-gencrl -crldays 1 -out roots").await;
    join(&cluster, &["n0/list", "roots", "stale"], "n0/list");
    cluster.reload(0).await;
    cluster.until_logged(0, &["WARN", "out of date since 2020-02-01"]).await;
    cluster.until_refused(0, "revoked").await;
    issue(&cluster, "job", P256, "DNS:job.test", "clientAuth").await;
    assert!(is_served(&cluster, "job").await && !is_served(&cluster, "app").await);

    // Revoking an intermediate CA revokes everything that it issued, even if the intermediate is itself in the CA file.
    as_authority(&cluster, "root", "-revoke issuing.pem").await;
    as_authority(&cluster, "root", "-gencrl -crldays 1 -out n0/clients.der").await;
    openssl(&cluster, "x509 -in job.pem -out bare.pem").await;
    join(&cluster, &["job-key.pem"], "bare-key.pem");
    join(&cluster, &["root.pem", "issuing.pem"], "both.pem");
    cluster.edit_config(0, "../root.pem", "../both.pem");
    cluster.reload(0).await;
    assert!(!is_served(&cluster, "job").await && !is_served(&cluster, "bare").await);

    // Sign a list with a CA that has the root's name but another key.
    make(&cluster, "root", P256).await;
    as_authority(&cluster, "root", "-gencrl -crldays 1 -out n0/list").await;
    fails(epiraft().arg("check-config").arg(cluster.config(0)), 78, "no trusted CA has signed").await;
}

#[tokio::test]
async fn openssl_accepts_the_list_that_cert_revoke_makes() {
    let cluster = Cluster::of(1, Mode::default()).init().await;
    succeeds(&mut within(&cluster, epiraft(), "cert revoke client")).await;
    let verify = "verify -crl_check -CAfile ca.pem -CRLfile epiraft-crl.pem";
    openssl(&cluster, &format!("{verify} n0/member.pem")).await;
    fails(&mut within(&cluster, tool("openssl"), &format!("{verify} client.pem")), 2, "certificate revoked").await;
}
