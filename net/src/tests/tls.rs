//! Handshakes in memory: which versions and chains are accepted, and how a refusal is explained.

use std::io;

use rcgen::{BasicConstraints, CertificateParams, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, SanType};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::version::{TLS12, TLS13};
use rustls::{
    ClientConfig, ClientConnection, Connection, HandshakeKind, RootCertStore, ServerConfig, ServerConnection,
};

use super::*;
use crate::certificates::pem_file::certificates;
use crate::certificates::provider::provider;
use crate::{Certificate, ClientCertificates, Identity, Port, Verifier, explain_handshake, member_uri};

const HOST: &str = "member.test";

/// A CA as an operator might create it. Unlike `Authority`, it signs certificates with any content.
struct Signer {
    pem: String,
    issuer: Issuer<'static, KeyPair>,
}

fn parameters(name: &str, is_ca: IsCa) -> CertificateParams {
    let mut parameters = CertificateParams::new([HOST.to_owned()]).unwrap();
    parameters.distinguished_name.push(rcgen::DnType::CommonName, name);
    parameters.is_ca = is_ca;
    parameters
}

fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

impl Signer {
    fn root(name: &str, depth: BasicConstraints) -> Self {
        let (parameters, key) = (parameters(name, IsCa::Ca(depth)), new_key());
        Self { pem: parameters.self_signed(&key).unwrap().pem(), issuer: Issuer::new(parameters, key) }
    }

    fn intermediate(&self) -> Self {
        let (parameters, key) = (parameters("intermediate", IsCa::Ca(BasicConstraints::Unconstrained)), new_key());
        Self { pem: parameters.signed_by(&key, &self.issuer).unwrap().pem(), issuer: Issuer::new(parameters, key) }
    }

    /// Issues a certificate for member `m1`, with this CA's certificate appended as its chain.
    fn issue(&self, alter: impl FnOnce(&mut CertificateParams)) -> Issued {
        let (mut parameters, key) = (parameters("holder", IsCa::NoCa), new_key());
        parameters.subject_alt_names.push(SanType::URI(member_uri("m1").try_into().unwrap()));
        alter(&mut parameters);
        let certificate = parameters.signed_by(&key, &self.issuer).unwrap().pem() + &self.pem;
        Issued { certificate, key: key.serialize_pem() }
    }

    fn member(&self) -> Credentials {
        credentials(&self.pem, &self.issue(|_| ()))
    }

    /// A client that trusts this CA.
    fn client(&self, version: &'static rustls::SupportedProtocolVersion, holds: Option<&Issued>) -> ClientConfig {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates(self.pem.as_bytes(), "CA").unwrap());
        let builder = ClientConfig::builder_with_provider(provider().into()).with_protocol_versions(&[version]);
        let builder = builder.unwrap().with_root_certificates(roots);
        let Some(Issued { certificate, key }) = holds else { return builder.with_no_client_auth() };
        let chain = certificates(certificate.as_bytes(), "chain").unwrap();
        builder.with_client_auth_cert(chain, PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap()).unwrap()
    }
}

fn credentials(ca: &str, issued: &Issued) -> Credentials {
    Credentials::from_pem(ca.as_bytes(), issued.certificate.as_bytes(), issued.key.as_bytes()).unwrap()
}

/// Runs a TLS handshake in memory. Fails with the server's error, wrapped as `tokio-rustls` wraps it. If the client
/// fails, the server's error is the alert that the client sent.
fn shake(client: ClientConfig, server: impl Into<Arc<ServerConfig>>) -> io::Result<ServerConnection> {
    let mut client = Connection::from(ClientConnection::new(client.into(), HOST.try_into().unwrap()).unwrap());
    let mut server = Connection::from(ServerConnection::new(server.into()).unwrap());
    let pass = |from: &mut Connection, to: &mut Connection| {
        let mut wire = Vec::new();
        while from.wants_write() {
            from.write_tls(&mut wire).unwrap();
        }
        let mut rest = &wire[..];
        while !rest.is_empty() {
            to.read_tls(&mut rest).unwrap();
            to.process_new_packets().map_err(io::Error::other)?;
        }
        io::Result::Ok(())
    };
    for _flight in 0..3 {
        pass(&mut client, &mut server)?;
        let _ = pass(&mut server, &mut client);
    }
    let Connection::Server(server) = server else { unreachable!() };
    assert!(!server.is_handshaking());
    Ok(server)
}

#[test]
fn a_resumed_session_keeps_the_common_name_and_an_unverified_certificate_gives_none() {
    let authority = Authority::generate(CLUSTER).unwrap();
    let (own, issued) = (authority.issue_member("m1", &[HOST]).unwrap(), authority.issue_client("app").unwrap());
    let ca = Signer { pem: authority.own().certificate, ..Signer::root("unused", BasicConstraints::Unconstrained) };
    let identity = Identity::from_pem(own.certificate.as_bytes(), own.key.as_bytes()).unwrap();
    let verifier = Verifier::new(&Certificate::all_in(ca.pem.as_bytes()).unwrap(), Vec::new()).unwrap();
    for (certificates, name) in [(ClientCertificates::Optional, Some("app")), (ClientCertificates::None, None)] {
        let port = Port::new(&identity, &verifier, certificates, Port::HTTP).unwrap();
        for client in [&TLS12, &TLS13].map(|version| ca.client(version, Some(&issued))) {
            for kind in [HandshakeKind::Full, HandshakeKind::Resumed] {
                let session = shake(client.clone(), port.clone()).unwrap();
                assert_eq!(session.handshake_kind(), Some(kind));
                assert_eq!(port.admission(&session).common_name().as_deref(), name);
            }
        }
    }
}

#[test]
fn clients_may_speak_tls_1_2_and_peers_may_not() {
    let ca = Signer::root("ca", BasicConstraints::Unconstrained);
    let (member, issued) = (ca.member(), ca.issue(|_| ()));
    for (version, admits_peer) in [(&TLS12, false), (&TLS13, true)] {
        shake(ca.client(version, Some(&issued)), member.client_port()).unwrap();
        assert_eq!(shake(ca.client(version, Some(&issued)), member.accepting_peers()).is_ok(), admits_peer);
    }

    let identity = member.client_port().cert_resolver.clone();
    let old = ServerConfig::builder_with_provider(provider().into()).with_protocol_versions(&[&TLS12]).unwrap();
    assert!(shake(member.dialling_peers(), old.with_no_client_auth().with_cert_resolver(identity)).is_err());
}

#[test]
fn the_key_exchange_is_post_quantum_and_an_older_peer_costs_no_second_round_trip() {
    use rustls::NamedGroup::{X25519, X25519MLKEM768};

    let ca = Signer::root("ca", BasicConstraints::Unconstrained);
    let member = ca.member();
    let mut classical = provider();
    classical.kx_groups.retain(|group| group.name() != X25519MLKEM768);
    let old = ServerConfig::builder_with_provider(classical.into()).with_protocol_versions(&[&TLS13]).unwrap();
    let old = old.with_no_client_auth().with_cert_resolver(member.client_port().cert_resolver.clone());
    for (client, server, group) in [
        (member.dialling_peers(), member.accepting_peers(), X25519MLKEM768),
        (ca.client(&TLS13, Some(&ca.issue(|_| ()))), ServerConfig::clone(&member.client_port()), X25519MLKEM768),
        (member.dialling_peers(), old, X25519),
    ] {
        let session = shake(client, server).unwrap();
        assert_eq!(session.negotiated_key_exchange_group().unwrap().name(), group);
        assert_eq!(session.handshake_kind(), Some(HandshakeKind::Full));
    }
}

#[test]
fn a_certificate_marked_as_a_ca_issues_no_member_if_the_root_forbids_it() {
    for (depth, admitted) in [(BasicConstraints::Constrained(0), false), (BasicConstraints::Unconstrained, true)] {
        let ca = Signer::root("ca", depth);
        let intermediate = ca.intermediate();
        let other = credentials(&format!("{}{}", ca.pem, intermediate.pem), &intermediate.issue(|_| ()));
        assert_eq!(shake(other.dialling_peers(), ca.member().accepting_peers()).is_ok(), admitted);
        assert_eq!(shake(ca.member().dialling_peers(), other.accepting_peers()).is_ok(), admitted);
    }
}

#[test]
fn each_trusted_root_keeps_its_own_limit_on_intermediates() {
    let limited = Signer::root("limited", BasicConstraints::Constrained(0));
    let free = Signer::root("free", BasicConstraints::Unconstrained);
    let member = credentials(&format!("{}{}", limited.pem, free.pem), &limited.issue(|_| ()));
    for (root, is_admitted) in [(&limited, false), (&free, true)] {
        let client = || limited.client(&TLS13, Some(&root.intermediate().issue(|_| ())));
        assert_eq!(shake(client(), member.client_port()).is_ok(), is_admitted);
        assert_eq!(shake(client(), member.accepting_peers()).is_ok(), is_admitted);
    }
}

#[test]
fn a_refusal_is_explained() {
    let [ca, other] = ["ca", "other"].map(|name| Signer::root(name, BasicConstraints::Constrained(0)));
    let year = |year| rcgen::date_time_ymd(year, 1, 1);
    let for_servers = vec![ExtendedKeyUsagePurpose::ServerAuth];
    let cases = [
        (&ca, None, "sent no certificate"),
        (&ca, Some(other.issue(|_| ())), "unknown CA"),
        (&ca, Some(ca.issue(|wanted| wanted.not_after = year(2001))), "has expired"),
        (&ca, Some(ca.issue(|wanted| wanted.not_before = year(3001))), "not valid yet"),
        (&ca, Some(ca.issue(|wanted| wanted.is_ca = IsCa::Ca(BasicConstraints::Unconstrained))), "CA:TRUE"),
        (&ca, Some(ca.issue(|wanted| wanted.extended_key_usages = for_servers)), "clientAuth"),
        (&other, Some(ca.issue(|_| ())), "refused this member's certificate"),
    ];
    for (trusted, holds, cause) in &cases {
        for version in [&TLS12, &TLS13] {
            let error = shake(trusted.client(version, holds.as_ref()), ca.member().client_port()).unwrap_err();
            assert!(explain_handshake(&error).contains(cause), "{version:?} should say `{cause}`: {error}");
        }
    }

    for plain in ["GET /health HTTP/1.1\r\n\r\n", "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"] {
        let mut server = ServerConnection::new(ca.member().client_port().into()).unwrap();
        server.read_tls(&mut plain.as_bytes()).unwrap();
        let error = io::Error::other(server.process_new_packets().unwrap_err());
        assert!(explain_handshake(&error).contains("https://"), "{error}");
    }
    assert!(explain_handshake(&io::ErrorKind::UnexpectedEof.into()).contains("ended during the TLS handshake"));
}
