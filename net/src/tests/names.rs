//! Tests of which member, and which user, a certificate identifies.

use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use rcgen::{CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, KeyPair, SanType};
use rustls::pki_types::CertificateDer;

use crate::certificates::certificate::only_common_name;
use crate::refusal::Refusal;
use crate::{MemberNames, member_uri};

fn certificate(hosts: &str, alter: impl FnOnce(&mut CertificateParams)) -> CertificateDer<'static> {
    let mut parameters = CertificateParams::new(Vec::from_iter(hosts.split_whitespace().map(String::from))).unwrap();
    alter(&mut parameters);
    parameters.self_signed(&KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()).unwrap().into()
}

fn names() -> MemberNames {
    let mut names = MemberNames::default();
    for (member, host) in [("m1", "DB1.example.net."), ("m1", "[2001:DB8:0::1]"), ("m2", "10.0.0.2")] {
        names.add(member, host).unwrap();
    }
    names
}

#[test]
fn a_host_identifies_a_member_only_by_an_exact_unambiguous_match_with_both_usages() {
    let cases: [(&str, &[ExtendedKeyUsagePurpose], _); 9] = [
        ("db1.Example.net localhost", &[], Ok(())),
        ("2001:db8::1 db1.example.net", &[ClientAuth, ServerAuth], Ok(())),
        ("db1.example.net", &[ClientAuth], Err(Refusal::NOT_A_MEMBER)),
        ("db1.example.net", &[ServerAuth], Err(Refusal::NOT_A_MEMBER)),
        ("*.example.net", &[], Err(Refusal::NOT_A_MEMBER)),
        ("a.db1.example.net m1", &[], Err(Refusal::NOT_A_MEMBER)),
        ("", &[], Err(Refusal::NOT_A_MEMBER)),
        ("10.0.0.2", &[], Err(Refusal::WRONG_NAME)),
        ("db1.example.net 10.0.0.2", &[], Err(Refusal::WRONG_NAME)),
    ];
    for (hosts, usages, expected) in cases {
        let shown = certificate(hosts, |wanted| {
            wanted.distinguished_name.push(DnType::CommonName, "db1.example.net");
            wanted.extended_key_usages = usages.to_vec();
        });
        assert_eq!(names().check(&shown, "m1"), expected, "{hosts} for {usages:?}");
    }
    for (hosts, expected) in [("db1.example.net", Ok(())), ("10.0.0.2", Err(Refusal::WRONG_NAME))] {
        let uri = SanType::URI(member_uri("m1").try_into().unwrap());
        assert_eq!(names().check(&certificate(hosts, |wanted| wanted.subject_alt_names.push(uri)), "m1"), expected);
    }
    for usage in [ClientAuth, ServerAuth] {
        let shown = certificate("", |wanted| {
            wanted.subject_alt_names.push(SanType::URI(member_uri("m1").try_into().unwrap()));
            wanted.extended_key_usages = vec![usage];
        });
        assert_eq!(names().check(&shown, "m1"), Err(Refusal::NOT_A_MEMBER));
    }
}

#[test]
fn only_a_single_common_name_that_is_not_empty_counts() {
    // rcgen keeps only one value for each attribute type, so the second common name is given by its OID.
    let types = [DnType::CommonName, DnType::CustomDnType(vec![2, 5, 4, 3])];
    for (values, expected) in [(&["zoë"][..], Some("zoë")), (&[], None), (&[""], None), (&["app", "root"], None)] {
        let shown = certificate("", |wanted| {
            wanted.distinguished_name = DistinguishedName::new();
            wanted.distinguished_name.push(DnType::OrganizationName, "root");
            types.iter().zip(values).for_each(|(kind, value)| wanted.distinguished_name.push(kind.clone(), *value));
        });
        assert_eq!(only_common_name(&shown).as_deref(), expected, "{values:?}");
    }
}
