//! PEM files that were concatenated in untidy ways, and certificate files that change while a member runs.

use std::fs;
use std::os::unix::fs::symlink;
use std::time::{Duration, Instant, SystemTime};

use protocol::Mode;

use crate::certificates::{cert, holder, secure};
use crate::harness::tls_client::TlsClient;
use crate::harness::{Cluster, epiraft, fails, succeeds, until};

const RELOADED_WITHIN: Duration = Duration::from_secs(15);

fn read(cluster: &Cluster, file: &str) -> String {
    fs::read_to_string(cluster.path(file)).unwrap()
}

/// Writes the files of two clusters with different CAs. Each CA has revoked a client named `gone`.
async fn two_authorities() -> [Cluster; 2] {
    let init = || Cluster::of(1, Mode::default()).with("tls", "insecure_clients = false").init();
    let folders = [init().await, init().await];
    for folder in &folders {
        for command in ["client gone", "revoke gone"] {
            succeeds(&mut cert(folder, command)).await;
        }
    }
    folders
}

#[tokio::test]
async fn every_ca_and_list_counts_however_the_files_were_joined() {
    let [mut cluster, other] = two_authorities().await;
    let both = |file| [read(&cluster, file), read(&other, file)];
    let (authorities, lists) = (both("ca.pem"), both("epiraft-crl.pem"));
    let unbroken = |parts: &[String; 2]| format!("{}{}", parts[0].trim_end(), parts[1]);
    let marked = |parts: &[String; 2]| format!("\u{feff}{}\u{feff}{}", parts[0], parts[1]);
    let indented = |parts: &[String; 2]| format!("{}# the other\n  {}", parts[0], parts[1].replace('\n', "\n  "));
    cluster.start(0);
    cluster.until_logged(0, &["listening for clients"]).await;
    for (ca, crl) in [
        (unbroken(&authorities), unbroken(&lists)),
        (marked(&authorities), marked(&lists)),
        (indented(&authorities), indented(&lists)),
        (authorities.concat() + &lists[1], authorities[0].clone() + &lists[0]),
    ] {
        fs::write(cluster.path("n0/ca.pem"), &ca).unwrap();
        fs::write(cluster.path("n0/epiraft-crl.pem"), &crl).unwrap();
        cluster.reload(0).await;
        for (folder, name) in [(&cluster, "client"), (&cluster, "gone"), (&other, "client"), (&other, "gone")] {
            let tls = api::client::Tls { ca: Some(cluster.path("ca.pem")), ..holder(folder, name) };
            assert_eq!(TlsClient::new(&tls).is_served(&cluster.endpoint(0)), name == "client", "{name}: {ca}{crl}");
        }
    }

    // A client command reads its files in the same way.
    fs::write(cluster.path("both.pem"), marked(&[authorities[1].clone(), authorities[0].clone()])).unwrap();
    fs::write(cluster.path("one.pem"), marked(&["client.pem", "client-key.pem"].map(|file| read(&cluster, file))))
        .unwrap();
    succeeds(&mut cluster.command("put key value --cacert both.pem --cert one.pem --key one.pem")).await;
}

#[tokio::test]
async fn a_file_with_an_unusable_pem_block_is_refused_by_name() {
    let [cluster, other] = two_authorities().await;
    let (ca, list) = (read(&other, "ca.pem"), read(&other, "epiraft-crl.pem"));
    for (file, addition, complaint) in [
        ("ca.pem", ca[1..].to_owned(), "damaged BEGIN or END"),
        ("ca.pem", ca.replace(" CERT", " TRUSTED CERT"), "OpenSSL's own format"),
        ("ca.pem", list.clone(), "no trusted CA has signed"),
        ("member.pem", ca[1..].to_owned(), "damaged BEGIN or END"),
        ("epiraft-crl.pem", list[1..].to_owned(), "damaged BEGIN or END"),
        ("epiraft-crl.pem", list.replace("X509 CRL", "X509 CLR"), "damaged BEGIN or END"),
        ("ca.pem", ca.replace("CERTIFICATE", "CERT"), "damaged BEGIN or END"),
        ("member-key.pem", list.clone(), "no trusted CA has signed"),
        ("epiraft-crl.pem", ca.clone(), "not from a trusted CA"),
    ] {
        let path = cluster.home(0).join(file);
        let good = fs::read_to_string(&path).unwrap();
        fs::write(&path, good.clone() + &addition).unwrap();
        for words in [complaint, &format!("n0/{file}")] {
            fails(epiraft().arg("check-config").arg(cluster.config(0)), 78, words).await;
        }
        fs::write(&path, good).unwrap();
    }
    fs::write(cluster.path("bad.pem"), read(&cluster, "ca.pem") + &ca[1..]).unwrap();
    fails(&mut cluster.command("get key --cacert bad.pem"), 1, "cannot use bad.pem").await;
}

#[tokio::test]
async fn a_swapped_folder_of_symlinks_is_reloaded_without_a_signal() {
    let [mut cluster, other] = two_authorities().await;
    succeeds(&mut cert(&other, &format!("member n0 {}", cluster.subnet.host(0)))).await;
    // As Kubernetes mounts a secret: each file is a link through `..data`, which is a link to the present version.
    let (home, first) = (cluster.home(0), cluster.path("first"));
    fs::create_dir(&first).unwrap();
    symlink(&first, home.join("..data")).unwrap();
    for file in ["ca.pem", "member.pem", "member-key.pem", "epiraft-crl.pem"] {
        fs::rename(home.join(file), first.join(file)).unwrap();
        symlink(format!("..data/{file}"), home.join(file)).unwrap();
    }
    cluster.start(0);
    cluster.until_logged(0, &["listening for clients"]).await;
    let is_served = |folder, name| TlsClient::new(&holder(folder, name)).is_served(&cluster.endpoint(0));
    assert!(is_served(&cluster, "client") && !is_served(&other, "client"));

    symlink(other.home(0), home.join("..next")).unwrap();
    fs::rename(home.join("..next"), home.join("..data")).unwrap();
    let swapped = Instant::now();
    until("the new files are in use", async || is_served(&other, "client")).await;
    assert!(swapped.elapsed() < RELOADED_WITHIN);
    assert!(!is_served(&cluster, "client") && !is_served(&other, "gone"));
}

#[tokio::test]
async fn a_half_finished_change_keeps_the_old_files_until_it_is_finished() {
    let cluster = secure(1).await;
    succeeds(&mut cert(&cluster, "client app")).await;
    let mut open = TlsClient::new(&holder(&cluster, "app")).begin(&cluster.endpoint(0));
    assert!(open.is_served());

    // Leave a new key beside the old certificate. Also break the config file, which must not matter, because the member
    // rereads that file only on SIGHUP.
    let old = read(&cluster, "n0/member.pem");
    succeeds(&mut cert(&cluster, "renew n0 --valid-for 7d")).await;
    let new = read(&cluster, "n0/member.pem");
    fs::write(cluster.path("n0/member.pem"), old).unwrap();
    cluster.edit_config(0, "[tls]", "[tls");
    cluster.until_logged(0, &["WARN", "the old ones stay in use", "certificate and its key together"]).await;
    cluster.until_logged(0, &["the old ones stay in use", "member-key.pem with ", "member.pem: "]).await;
    assert!(open.is_served() && TlsClient::new(&cluster.client_tls()).is_served(&cluster.endpoint(0)));

    let expiry = || cluster.metric(0, r#"epiraft_certificate_expiry_timestamp_seconds{certificate="member"}"#);
    let before = expiry();
    fs::write(cluster.path("n0/member.pem"), new).unwrap();
    until("the new certificate is in use", async || expiry().is_some_and(|now| Some(now) < before)).await;
    cluster.until_logged(0, &["are now in use; the member certificate is valid until 2"]).await;

    // Revoking creates a revocation list file, which did not exist when the member started.
    succeeds(&mut cert(&cluster, "revoke app")).await;
    until("the revoked client is cut off", async || !open.is_served()).await;
    assert_eq!(cluster.log(0).matches("the old ones stay in use").count(), 1);
}

#[tokio::test]
async fn a_deleted_revocation_list_applies_until_sighup_and_a_list_in_the_key_file_applies() {
    let mut cluster = secure(1).await;
    for command in ["client gone", "revoke gone"] {
        succeeds(&mut cert(&cluster, command)).await;
    }
    cluster.reload(0).await;
    let is_served = |cluster: &Cluster, name| TlsClient::new(&holder(cluster, name)).is_served(&cluster.endpoint(0));
    fs::remove_file(cluster.path("n0/epiraft-crl.pem")).unwrap();
    cluster.until_logged(0, &["WARN", "has vanished", "epiraft-crl.pem"]).await;
    assert!(is_served(&cluster, "client") && !is_served(&cluster, "gone"));
    cluster.reload(0).await;
    assert!(is_served(&cluster, "gone"));

    let joined = read(&cluster, "n0/member-key.pem") + &read(&cluster, "epiraft-crl.pem");
    fs::write(cluster.path("n0/member-key.pem"), joined).unwrap();
    cluster.reload(0).await;
    assert!(is_served(&cluster, "client") && !is_served(&cluster, "gone"));
}

#[tokio::test]
async fn a_ports_new_certificate_is_loaded_only_while_it_is_valid() {
    let mut cluster = Cluster::of(1, Mode::default()).init().await;
    let table = "[tls.client]\ncertificates = 'none'\ncert = 'port.pem'\nkey = 'port.pem'\n[replication]";
    cluster.edit_config(0, "[replication]", table);
    let path = cluster.path("n0/port.pem");
    // Writes a certificate for the port, and returns its expiry time as the metric would show it.
    let install = |starts: SystemTime, year| {
        let (mut parameters, key) = (rcgen::CertificateParams::default(), rcgen::KeyPair::generate().unwrap());
        (parameters.not_before, parameters.not_after) = (starts.into(), rcgen::date_time_ymd(year, 1, 1));
        fs::write(&path, parameters.self_signed(&key).unwrap().pem() + &key.serialize_pem()).unwrap();
        Some(parameters.not_after.unix_timestamp() as f64)
    };
    let first = install(SystemTime::UNIX_EPOCH, 2200);
    cluster.start(0);
    let shown = || cluster.metric(0, r#"epiraft_certificate_expiry_timestamp_seconds{certificate="client_port"}"#);
    until("it is up", async || shown() == first).await;

    install(SystemTime::UNIX_EPOCH, 2001);
    cluster.until_logged(0, &["WARN", "expired at 2001", "the old one stays in use"]).await;
    assert_eq!(shown(), first);

    let starts = SystemTime::now() + Duration::from_secs(12);
    let future = install(starts, 2300);
    until("the new certificate is in use", async || shown() == future).await;
    assert!(SystemTime::now() + Duration::from_secs(1) >= starts);
    assert_eq!(cluster.log(0).matches("is not valid before").count(), 1);
}

#[tokio::test]
async fn a_byte_order_mark_is_no_part_of_a_password() {
    let cluster = Cluster::of(1, Mode::default()).start().await;
    for (file, text) in [("marked", "\u{feff}sesame\r\n"), ("plain", "sesame")] {
        fs::write(cluster.path(file), text).unwrap();
    }
    for line in [
        "user add root --new-password-file marked",
        "user grant-role root root",
        "auth enable",
        "put key value --user root --password-file plain",
        "put key value --user root --password-file marked",
    ] {
        succeeds(&mut cluster.command(line)).await;
    }
}
