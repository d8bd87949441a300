//! Tests of which connections are refused, and under which reason each refusal is counted.

use quinn::crypto::rustls::QuicClientConfig;
use quinn::{ClientConfig, Connection, ConnectionError, Endpoint};

use super::*;
use crate::mesh::dial::SERVER_NAME;
use crate::mesh::handshake::{Hello, NEWEST_VERSION, OLDEST_VERSION};
use crate::refusal::REFUSED;
use crate::{CredentialsError, MAX_FRAME_BYTES};

pub(super) fn hello(name: &str) -> Hello {
    Hello {
        oldest_version: OLDEST_VERSION,
        newest_version: NEWEST_VERSION,
        cluster: CLUSTER,
        name: name.to_owned(),
        run_id: rand::random(),
        ended_link: None,
        membership_version: 0,
        seed_checksum: Membership::default().seed_checksum(),
        sender: Some(MemberId(2)),
        receiver: Some(MemberId(1)),
        release: None,
        claims: Default::default(),
        token_clock: None,
    }
}

/// Opens a QUIC connection to member 1, and sends nothing on it.
pub(super) async fn connect(cluster: &TestCluster, credentials: &Credentials) -> Connection {
    let endpoint = Endpoint::client((cluster.address(9).ip(), 0).into()).unwrap();
    let config = ClientConfig::new(Arc::new(QuicClientConfig::try_from(credentials.dialling_peers()).unwrap()));
    endpoint.connect_with(config, cluster.address(1), SERVER_NAME).unwrap().await.unwrap()
}

/// Connects to member 1, sends `first` where the hello belongs, and waits for the answer.
async fn connect_and_send(cluster: &TestCluster, credentials: &Credentials, first: &[u8]) -> Connection {
    let connection = connect(cluster, credentials).await;
    if let Ok((mut outgoing, mut incoming)) = connection.open_bi().await {
        let _ = outgoing.write_all(first).await;
        let _ = incoming.read_to_end(4096).await;
    }
    connection
}

pub(super) fn encoded(hello: Hello) -> Bytes {
    Frame::encode_named(&hello).unwrap().0
}

#[tokio::test]
async fn each_kind_of_unacceptable_peer_is_refused_and_counted() {
    let cluster = TestCluster::new();
    let member = cluster.start(1, vec![cluster.peer(2), cluster.peer(3)]);
    let two = cluster.member_credentials(2);
    let client = cluster.credentials(&cluster.authority.issue_client("m2").unwrap());
    // This peer is from another CA, but also trusts ours, so it gets as far as showing its own certificate.
    let other = Authority::generate(CLUSTER).unwrap();
    let both = other.own().certificate + &cluster.authority.own().certificate;
    let issued = other.issue_member("m2", &[]).unwrap();
    let foreign = Credentials::from_pem(both.as_bytes(), issued.certificate.as_bytes(), issued.key.as_bytes()).unwrap();
    let future = NEWEST_VERSION + 1;

    let cases = [
        ("certificate", &foreign, encoded(hello("m2"))),
        ("not_a_member", &client, encoded(hello("m2"))),
        ("wrong_name", &two, encoded(hello("m3"))),
        ("unknown_member", &cluster.member_credentials(4), encoded(hello("m4"))),
        ("cluster", &two, encoded(Hello { cluster: CLUSTER + 1, ..hello("m2") })),
        ("version", &two, encoded(Hello { oldest_version: future, newest_version: future, ..hello("m2") })),
        ("oversized", &two, Bytes::from_static(b"GET / HTTP/1.1")),
        ("garbled", &two, Bytes::from_static(&[0, 0, 0, 1, 0xc1])),
    ];
    for (reason, credentials, first) in cases {
        connect_and_send(&cluster, credentials, &first).await.closed().await;
        until("the refusal is counted", || !member.refusals().is_empty()).await;
        assert_eq!(std::mem::take(&mut *member.events.lock()), [Event::Refused { reason }]);
        assert!(member.messages().is_empty());
    }
}

#[tokio::test]
async fn a_certificate_that_has_expired_since_it_was_loaded_is_refused() {
    let mut cluster = TestCluster::new();
    let member = cluster.start(1, vec![cluster.peer(2)]);
    cluster.authority.set_lifetime(Duration::from_secs(2));
    let short_lived = cluster.member_credentials(2);
    let [(_, expires), _] = short_lived.expiries();
    until("it has expired", || std::time::SystemTime::now() > expires + Duration::from_secs(1)).await;
    connect_and_send(&cluster, &short_lived, &encoded(hello("m2"))).await.closed().await;
    until("the refusal is counted", || !member.refusals().is_empty()).await;
    assert_eq!(*member.events.lock(), [Event::Refused { reason: "certificate" }]);
    assert!(member.messages().is_empty());
}

#[tokio::test]
async fn a_bad_frame_from_a_member_ends_its_link() {
    let cluster = TestCluster::new();
    let member = cluster.start(1, vec![cluster.peer(2)]);
    let oversized = (MAX_FRAME_BYTES as u32 + 1).to_be_bytes();
    let wrong_type = Frame::encode(&1.5).unwrap().0;
    for (reason, bad) in [("oversized", &oversized[..]), ("garbled", &[0, 0, 0, 2, 0xc4, 9]), ("garbled", &wrong_type)]
    {
        let newer = Hello { newest_version: NEWEST_VERSION + 1, ..hello("m2") };
        let connection = connect_and_send(&cluster, &cluster.member_credentials(2), &encoded(newer)).await;
        let mut lane = connection.open_uni().await.unwrap();
        lane.write_all(&[&Frame::encode(&Bytes::from("good")).unwrap().0, bad].concat()).await.unwrap();
        let cause = connection.closed().await;
        assert!(matches!(cause, ConnectionError::ApplicationClosed(close) if close.error_code == REFUSED));
        until("the link is down", || member.was_down(2)).await;
        assert_eq!(member.refusals(), [reason]);
        assert_eq!(member.messages(), ["good"]);
        member.clear();
    }
}

#[tokio::test]
async fn a_dial_that_reaches_another_member_is_abandoned() {
    let cluster = TestCluster::new();
    let _three = cluster.start(3, Vec::new());
    let one = cluster.start(1, vec![Peer { address: cluster.address(3).to_string(), ..cluster.peer(2) }]);
    until("the refusal is counted", || one.refusals().contains(&"wrong_name")).await;
    assert!(!one.is_up(2));
}

#[tokio::test]
async fn unusable_own_credentials_fail_at_the_start_with_the_cause() {
    let cluster = TestCluster::new();
    let options = Options { credentials: cluster.member_credentials(2), ..cluster.options(1, Vec::new()) };
    assert!(matches!(Member::start(options), Err(crate::Error::WrongCertificate(_))));

    let load =
        |ca: &str, certificate: &str, key: &str| Credentials::from_pem(ca.as_ref(), certificate.as_ref(), key.as_ref());
    let (ca, other) = (cluster.authority.own(), Authority::generate(8).unwrap().own());
    let resumed = Authority::resume(cluster.authority.own()).unwrap();
    let Issued { certificate, key } = resumed.issue_member("são 1", &["::1", "db.example"]).unwrap();
    assert!(load(&ca.certificate, &certificate, &key).unwrap().belongs_to("são 1"));
    assert!(matches!(load(&other.certificate, &certificate, &key), Err(CredentialsError::Untrusted(_))));
    assert!(matches!(load(&ca.certificate, &certificate, &other.key), Err(CredentialsError::Key(_))));
    assert!(matches!(load(&ca.certificate, &key, &certificate), Err(CredentialsError::NotPem("certificate"))));
}
