//! The client port's TLS, against OpenSSL's handshakes and the certificates that its plain commands make.

use std::fs;
use std::process::Command;

use protocol::Mode;

use crate::harness::{Cluster, finish, http, succeeds, until};
use crate::{curl, etcdctl, tool};

pub const P256: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256";
const P521: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-521";
pub const RSA: &str = "-newkey rsa:2048";
const SIGNED: &str = "-CA ca.pem -CAkey ca-key.pem";
const LEAF: &str = "-CA ca.pem -CAkey ca-key.pem -addext basicConstraints=CA:FALSE";
const VERSIONS: [&str; 2] = ["--tls-max 1.2", "--tlsv1.3"];

pub fn within(cluster: &Cluster, mut command: Command, line: &str) -> Command {
    command.args(line.split_whitespace()).current_dir(cluster.path(""));
    command
}

pub async fn make(cluster: &Cluster, stem: &str, options: &str) {
    let name = stem.replace('/', "-");
    let line = format!("req -x509 -nodes -subj /CN={name} -keyout {stem}-key.pem -out {stem}.pem {options}");
    succeeds(&mut within(cluster, tool("openssl"), &line)).await;
}

pub fn holding(stem: &str) -> String {
    format!("--cert {stem}.pem --key {stem}-key.pem")
}

async fn is_served(cluster: &Cluster, options: &str) -> bool {
    let curl = curl(&format!("https://{}/health", cluster.endpoint(0)));
    finish(&mut within(cluster, curl, &format!("--cacert ca.pem {options}")), "").await.0 == Some(0)
}

async fn unstarted() -> Cluster {
    Cluster::of(1, Mode::default()).with("tls", "insecure_clients = false").init().await
}

async fn started(mut cluster: Cluster) -> Cluster {
    cluster.start(0);
    until("it has a leader", async || cluster.metric(0, "epiraft_has_leader") == Some(1.0)).await;
    cluster
}

/// Starts a member whose CA, member certificate and client certificate are all made by OpenSSL, with the given key
/// options.
async fn with_keys(authority: &str, member: &str) -> Cluster {
    let cluster = unstarted().await;
    make(&cluster, "ca", authority).await;
    fs::copy(cluster.path("ca.pem"), cluster.path("n0/ca.pem")).unwrap();
    let names = format!("subjectAltName=URI:urn:epiraft:member:n0,IP:{}", cluster.subnet.host(0));
    make(&cluster, "n0/member", &format!("{member} {LEAF} -addext {names}")).await;
    make(&cluster, "client", &format!("{member} {LEAF}")).await;
    started(cluster).await
}

#[tokio::test]
async fn tls_1_2_is_served_with_forward_secrecy_and_modern_ciphers_alone() {
    for (key, kind) in [(P256, "ECDSA"), (RSA, "RSA")] {
        let cluster = with_keys(key, key).await;
        let takes = async |cipher: &str| {
            is_served(&cluster, &format!("{} --tls-max 1.2 --ciphers {cipher}", holding("client"))).await
        };
        for cipher in ["AES128-GCM-SHA256", "AES256-GCM-SHA384", "CHACHA20-POLY1305"] {
            assert!(takes(&format!("ECDHE-{kind}-{cipher}")).await, "{kind}, {cipher}");
        }
        assert!(!takes(&format!("ECDHE-{kind}-AES128-SHA256")).await && !takes("AES128-GCM-SHA256").await, "{kind}");
    }
}

#[tokio::test]
async fn keys_on_p521_are_served() {
    // In the first cluster only the client's key is on P-521. In the second, the CA's key is too.
    for cluster in [started(unstarted().await).await, with_keys(P521, P256).await] {
        make(&cluster, "wide", &format!("{P521} {LEAF}")).await;
        for version in VERSIONS {
            assert!(is_served(&cluster, &format!("{} {version}", holding("wide"))).await, "{version}");
        }
        let (go, line) = (etcdctl(&format!("https://{}", cluster.endpoint(0))), holding("wide"));
        assert_eq!(succeeds(&mut within(&cluster, go, &format!("--cacert ca.pem {line} put a b"))).await, "OK\n");

        // Make a CA with the trusted CA's name but another key, so that only the signature tells them apart.
        fs::create_dir(cluster.path("other")).unwrap();
        let copy = "x509 -in ca.pem -signkey wide-key.pem -out other/ca.pem";
        succeeds(&mut within(&cluster, tool("openssl"), copy)).await;
        let by_other = "-CA other/ca.pem -CAkey wide-key.pem -addext basicConstraints=CA:FALSE";
        make(&cluster, "stray", &format!("{P521} {by_other}")).await;
        assert!(!is_served(&cluster, &holding("stray")).await);
    }
}

#[tokio::test]
async fn every_curve_goes_with_every_hash() {
    let p384 = P256.replace("256", "384");
    for authority in [P256, &p384, P521] {
        let cluster = with_keys(authority, P256).await;
        for (key, hash) in [(P521, "SHA256"), (P521, "SHA384"), (&p384, "SHA512"), (P256, "SHA512")] {
            make(&cluster, "app", &format!("{key} {LEAF} -{hash}")).await;
            for version in VERSIONS {
                let options = format!("{} {version}", holding("app"));
                assert!(is_served(&cluster, &options).await, "{authority}, {key}, {hash}, {version}");
            }
        }
    }
}

#[tokio::test]
async fn a_members_key_may_be_on_p521_or_lack_its_public_half() {
    for key in [P521, P256] {
        let mut cluster = with_keys(P256, key).await;
        let strip = "ec -in n0/member-key.pem -no_public -out bare.pem";
        for line in [strip, "pkcs8 -topk8 -nocrypt -in bare.pem -out n0/member-key.pem"] {
            succeeds(&mut within(&cluster, tool("openssl"), line)).await;
        }
        cluster.kill(&[0]).await;
        let cluster = started(cluster).await;
        for version in VERSIONS {
            assert!(is_served(&cluster, &format!("{} {version}", holding("client"))).await, "{key}, {version}");
        }
    }
}

#[tokio::test]
async fn a_refused_handshake_is_counted_and_logged_with_its_cause_and_remedy() {
    let cluster = started(unstarted().await).await;
    make(&cluster, "marked", &format!("{P256} {SIGNED} -addext basicConstraints=CA:TRUE")).await;
    make(&cluster, "foreign", &format!("{P256} -addext basicConstraints=CA:FALSE")).await;
    make(&cluster, "hashed", &format!("{P256} {LEAF} -sha224")).await;
    // OpenSSL makes version 1 by default before its release 3.2, and from then on only when asked.
    let can_ask = finish(tool("openssl").args(["req", "-help"]), "").await.1.contains("-x509v1");
    let plain = if can_ask { "-x509v1" } else { "" };
    make(&cluster, "first", &format!("{P256} {SIGNED} -config /dev/null {plain}")).await;

    let cases = [
        (holding("first"), ["version 1", "-extfile"]),
        (holding("marked"), ["CA:TRUE", "CA:FALSE"]),
        (holding("foreign"), ["unknown CA", "epiraft cert"]),
        (holding("hashed"), ["unsupported curve or hash", "SHA-256"]),
        (String::new(), ["no certificate", "--cert"]),
        ("--curves P-384".to_owned(), ["curve for the key exchange", "X25519"]),
        ("--tlsv1.0 --tls-max 1.1 --ciphers DEFAULT@SECLEVEL=0".to_owned(), ["too old", "TLS 1.2"]),
    ];
    for (options, [cause, remedy]) in &cases {
        assert!(!is_served(&cluster, options).await, "{options}");
        cluster.until_logged(0, &["WARN", cause, remedy]).await;
    }
    const PLAIN_REQUESTS: usize = 200;
    (0..PLAIN_REQUESTS).for_each(|_| assert_eq!(http(&cluster.endpoint(0), "/health", ""), None));
    cluster.until_logged(0, &["WARN", "plain HTTP", "https://"]).await;
    cluster.until_closed(0, "tls", cases.len() + PLAIN_REQUESTS).await;
    assert!(cluster.log(0).matches("plain HTTP").count() < PLAIN_REQUESTS / 10);
}

#[tokio::test]
async fn a_client_that_is_silent_after_its_handshake_is_closed() {
    let cluster = started(unstarted().await).await;
    // With `-ign_eof` it ends only when the member closes the connection.
    let line = format!("s_client -ign_eof -connect {} -cert client.pem -key client-key.pem", cluster.endpoint(0));
    let (_, output) = finish(&mut within(&cluster, tool("openssl"), &line), "").await;
    assert!(output.contains("Cipher is TLS_"), "{output}");
    cluster.until_closed(0, "silent", 1).await;
}
