//! Which chains of certificates the three ports and the client commands accept. The verdicts are those of Go's
//! `crypto/x509`.

use std::fs;

use protocol::Mode;
use rcgen::ExtendedKeyUsagePurpose::{Any, ClientAuth, ServerAuth};
use rcgen::{
    BasicConstraints, CertificateParams, CustomExtension, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose, SanType,
};
use rustix::process::Signal;

use crate::certificates::holder;
use crate::harness::tls_client::TlsClient;
use crate::harness::{Cluster, epiraft, fails, finish, until};

type Change = fn(&mut CertificateParams);

const PLAIN: Change = |_| ();
const NOT_CA: Change = |ca| ca.is_ca = IsCa::ExplicitNoCa;
const EXPIRED: Change = |ca| ca.not_after = rcgen::date_time_ymd(2001, 1, 1);
const ONLY_SERVERS: Change = |one| one.extended_key_usages = vec![ServerAuth];
const ONLY_CLIENTS: Change = |one| one.extended_key_usages = vec![ClientAuth];
const ANY_USE: Change = |one| one.extended_key_usages = vec![Any];
const ONLY_LISTS: Change = |ca| ca.key_usages = vec![KeyUsagePurpose::CrlSign];
const ONE_BENEATH: Change = |ca| ca.is_ca = IsCa::Ca(BasicConstraints::Constrained(1));
const UNKNOWN_EXTENSION: Change = |ca| {
    ca.custom_extensions.push(CustomExtension::from_oid_content(&[1, 3, 6, 1, 4, 1, 32473, 1], vec![5, 0]));
    ca.custom_extensions[0].set_criticality(true);
};
const LONG_SERIAL: Change = |ca| ca.serial_number = Some(vec![0x7a; 24].into());
const LONG_OID: Change = |ca| {
    let id = [&[1, 3, 6, 1, 4, 1, 32473][..], &[99_999_999; 12]].concat();
    ca.custom_extensions.push(CustomExtension::from_oid_content(&id, vec![5, 0]));
};
/// `CA:TRUE, pathlen:2147483647`, and a critical subject key id.
const ODD_ROOT: Change = |ca| {
    ca.is_ca = IsCa::NoCa;
    for (id, content) in [(19, &[0x30, 9, 1, 1, 0xff, 2, 4, 0x7f, 0xff, 0xff, 0xff][..]), (14, &[4, 1, 7])] {
        let mut extension = CustomExtension::from_oid_content(&[2, 5, 29, id], content.to_vec());
        extension.set_criticality(true);
        ca.custom_extensions.push(extension);
    }
};

struct Case {
    name: &'static str,
    /// The certificates in the `ca` file. They all have the root's name and key.
    roots: &'static [Change],
    intermediates: &'static [Change],
    is_good_for_clients: bool,
    is_good_for_servers: bool,
}

const fn case(name: &'static str, roots: &'static [Change], intermediates: &'static [Change], good: bool) -> Case {
    Case { name, roots, intermediates, is_good_for_clients: good, is_good_for_servers: good }
}

const CASES: [Case; 19] = [
    case("plain", &[PLAIN], &[PLAIN], true),
    case("root-is-no-ca", &[NOT_CA], &[], false),
    case("root-has-no-constraints", &[|ca| ca.is_ca = IsCa::NoCa], &[], false),
    case("root-expired", &[EXPIRED], &[], false),
    case("root-is-early", &[|ca| ca.not_before = rcgen::date_time_ymd(3001, 1, 1)], &[], false),
    case("root-was-renewed", &[EXPIRED, PLAIN], &[], true),
    case("root-may-not-sign", &[ONLY_LISTS], &[], false),
    case("root-has-unknown-extension", &[UNKNOWN_EXTENSION], &[], false),
    case("intermediate-may-not-sign", &[PLAIN], &[ONLY_LISTS], false),
    case("intermediate-expired", &[PLAIN], &[EXPIRED], false),
    case("long-serial-numbers", &[LONG_SERIAL], &[LONG_SERIAL], true),
    case("long-oids", &[LONG_OID], &[LONG_OID], true),
    case("odd-root", &[ODD_ROOT], &[PLAIN], true),
    case("path-fits", &[ONE_BENEATH], &[PLAIN], true),
    case("path-too-long", &[ONE_BENEATH], &[PLAIN, PLAIN], false),
    case("any-usage", &[ANY_USE], &[ANY_USE], true),
    Case { is_good_for_servers: true, ..case("root-for-servers", &[ONLY_SERVERS], &[], false) },
    Case { is_good_for_clients: true, ..case("root-for-clients", &[ONLY_CLIENTS], &[], false) },
    Case { is_good_for_clients: true, ..case("intermediate-for-clients", &[PLAIN], &[ONLY_CLIENTS], false) },
];

fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

fn authority(name: &str, change: Change) -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    change(&mut parameters);
    parameters
}

/// Returns the parameters of a leaf certificate that is valid as a client, as n0's client port, and as the member n1.
fn leaf(cluster: &Cluster, change: Change) -> CertificateParams {
    let mut parameters = CertificateParams::new([cluster.subnet.host(0).to_string()]).unwrap();
    parameters.subject_alt_names.push(SanType::URI(net::member_uri("n1").try_into().unwrap()));
    change(&mut parameters);
    parameters
}

fn write(cluster: &Cluster, file: &str, text: &str) {
    fs::write(cluster.path(file), text).unwrap();
}

fn join(cluster: &Cluster, parts: &[&str], whole: &str) {
    write(cluster, whole, &String::from_iter(parts.iter().map(|part| fs::read_to_string(cluster.path(part)).unwrap())));
}

/// Writes the case's chain to `NAME.pem`, its key to `NAME-key.pem` and its roots to `NAME-ca.pem`. It also writes
/// `NAME-issuer.pem`, a valid CA with the name and key of the leaf's issuer, so that a member can accept its own
/// certificate even if the chain is bad.
fn issue(cluster: &Cluster, Case { name, roots, intermediates, .. }: &Case, change: Change) {
    let (mut signer, mut key, mut chain) = (name.to_string(), new_key(), String::new());
    let roots = roots.iter().map(|&change| authority(name, change).self_signed(&key).unwrap().pem());
    write(cluster, &format!("{name}-ca.pem"), &String::from_iter(roots));
    for &change in *intermediates {
        let (next, next_key) = (format!("{signer}+"), new_key());
        let issuer = Issuer::new(authority(&signer, PLAIN), key);
        chain.insert_str(0, &authority(&next, change).signed_by(&next_key, &issuer).unwrap().pem());
        (signer, key) = (next, next_key);
    }
    write(cluster, &format!("{name}-issuer.pem"), &authority(&signer, PLAIN).self_signed(&key).unwrap().pem());
    let (own_key, issuer) = (new_key(), Issuer::new(authority(&signer, PLAIN), key));
    write(
        cluster,
        &format!("{name}.pem"),
        &(leaf(cluster, change).signed_by(&own_key, &issuer).unwrap().pem() + &chain),
    );
    write(cluster, &format!("{name}-key.pem"), &own_key.serialize_pem());
}

/// Writes the files of two members. n0 trusts the roots of all cases, and requires certificates on every port.
async fn trusting_all() -> Cluster {
    let cluster = Cluster::of(2, Mode::default()).init().await;
    for case in &CASES {
        issue(&cluster, case, PLAIN);
        join(&cluster, &["n0/ca.pem", &format!("{}-ca.pem", case.name)], "n0/ca.pem");
    }
    cluster.edit_config(0, "[replication]", "[tls.client]\n[tls.metrics]\ncertificates = 'required'\n[replication]");
    cluster
}

async fn start_first(cluster: &mut Cluster) {
    cluster.start(0);
    cluster.until_logged(0, &["listening for clients"]).await;
}

#[tokio::test]
async fn the_client_and_metrics_ports_validate_every_issuer() {
    let mut cluster = trusting_all().await;
    start_first(&mut cluster).await;
    for endpoint in [cluster.endpoint(0), cluster.metrics_endpoint(0)] {
        for Case { name, is_good_for_clients, .. } in CASES {
            assert_eq!(TlsClient::new(&holder(&cluster, name)).is_served(&endpoint), is_good_for_clients, "{name}");
        }
    }
    for cause in ["is not a CA", "chain has expired", "`keyCertSign`", "`pathlen`", "does not allow this use"] {
        cluster.until_logged(0, &["WARN", cause]).await;
    }
}

#[tokio::test]
async fn the_peer_port_validates_every_issuer_for_both_usages() {
    let mut cluster = trusting_all().await;
    cluster.edit_config(0, "[tls.metrics]\ncertificates = 'required'", "");
    start_first(&mut cluster).await;
    let refusals = r#"epiraft_peer_refusals_total{reason="certificate"}"#;
    for Case { name, is_good_for_clients, is_good_for_servers, .. } in CASES {
        join(&cluster, &[&format!("{name}.pem")], "n1/member.pem");
        join(&cluster, &[&format!("{name}-key.pem")], "n1/member-key.pem");
        join(&cluster, &["ca.pem", &format!("{name}-issuer.pem")], "n1/ca.pem");
        let is_linked = |cluster: &Cluster| cluster.metric(0, "epiraft_unreachable_peers") == Some(0.0);
        until("the last link is down", async || !is_linked(&cluster)).await;
        let (before, is_good) =
            (cluster.metric(0, refusals).unwrap_or(0.0), is_good_for_clients && is_good_for_servers);
        cluster.start(1);
        let is_refused = || !is_good && cluster.metric(0, refusals) >= Some(before + 3.0);
        until(&format!("{name} is judged"), async || is_linked(&cluster) || is_refused()).await;
        assert_eq!(is_linked(&cluster), is_good, "{name}");
        cluster.stop(&[1], if is_good { Signal::TERM } else { Signal::KILL }).await;
    }
}

#[tokio::test]
async fn a_client_command_validates_every_issuer_and_the_host() {
    let mut cluster = Cluster::of(1, Mode::default()).init().await;
    let table = "[tls.client]\ncertificates = 'none'\ncert = '../port.pem'\nkey = '../port-key.pem'\n[replication]";
    cluster.edit_config(0, "[replication]", table);
    let elsewhere: Change = |own| own.subject_alt_names = vec![SanType::DnsName("other.test".try_into().unwrap())];
    let other_host = case("other-host", &[PLAIN], &[], false);
    for (case, change) in CASES.iter().map(|case| (case, PLAIN)).chain([(&other_host, elsewhere)]) {
        let name = case.name;
        issue(&cluster, case, change);
        join(&cluster, &[&format!("{name}.pem")], "port.pem");
        join(&cluster, &[&format!("{name}-key.pem")], "port-key.pem");
        match cluster.running().is_empty() {
            true => start_first(&mut cluster).await,
            false => cluster.reload(0).await,
        }
        let (code, output) = finish(&mut cluster.command(&format!("put key value --cacert {name}-ca.pem")), "").await;
        assert_eq!(code == Some(0), case.is_good_for_servers, "{name}: {output}");
        assert!(code == Some(0) || output.contains("certificate"), "{name}: {output}");
    }
}

#[tokio::test]
async fn a_self_signed_certificate_in_the_ca_file_admits_its_own_holder_while_it_is_good() {
    let mut cluster = trusting_all().await;
    let marked: Change = |own| own.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let cases =
        [("own", NOT_CA, true), ("marked", marked, true), ("old", EXPIRED, false), ("server", ONLY_SERVERS, false)];
    for (name, change, _) in cases {
        let key = new_key();
        write(&cluster, &format!("{name}.pem"), &leaf(&cluster, change).self_signed(&key).unwrap().pem());
        write(&cluster, &format!("{name}-key.pem"), &key.serialize_pem());
        join(&cluster, &["n0/ca.pem", &format!("{name}.pem")], "n0/ca.pem");
    }
    start_first(&mut cluster).await;
    for (name, _, is_good) in cases {
        assert_eq!(TlsClient::new(&holder(&cluster, name)).is_served(&cluster.endpoint(0)), is_good, "{name}");
    }
}

#[tokio::test]
async fn a_member_needs_both_usages_even_if_its_certificate_has_its_uri() {
    let cluster = Cluster::of(2, Mode::default()).init().await;
    for change in [ONLY_CLIENTS, ONLY_SERVERS] {
        issue(&cluster, &case("n1/member", &[PLAIN], &[], false), change);
        join(&cluster, &["n1/member-ca.pem"], "n1/ca.pem");
        fails(epiraft().arg("check-config").arg(cluster.config(1)), 78, "both serverAuth and clientAuth").await;
    }
}

#[tokio::test]
async fn a_ca_that_expires_while_the_member_runs_admits_no_new_or_resumed_session() {
    let mut cluster = trusting_all().await;
    const BRIEF: Change = |ca| ca.not_after = (std::time::SystemTime::now() + std::time::Duration::from_secs(8)).into();
    issue(&cluster, &case("brief", &[BRIEF], &[], true), PLAIN);
    join(&cluster, &["n0/ca.pem", "brief-ca.pem"], "n0/ca.pem");
    start_first(&mut cluster).await;
    let (tls, endpoint, mut resumptions) = (holder(&cluster, "brief"), cluster.endpoint(0), 0);
    let returning = TlsClient::new(&tls);
    until("it is refused", async || {
        let mut session = returning.begin(&endpoint);
        let is_served = session.is_served();
        resumptions += usize::from(session.was_resumed());
        !is_served
    })
    .await;
    assert!(resumptions > 0 && !TlsClient::new(&tls).is_served(&endpoint));
}
