//! Finds out which member a certificate belongs to.
//!
//! A certificate names a member by a URI among its subject alternative names, or by a DNS name or IP address that the
//! config file assigns to that member. The common name is never used for this.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use rustls::pki_types::{CertificateDer, DnsName};

use super::certificate::Certificate;
use crate::refusal::Refusal;

const MEMBER_URI_PREFIX: &str = "urn:epiraft:member:";

/// The URI by which a certificate names the member `name`. The name is percent-encoded, because certificates hold URIs
/// in ASCII.
pub fn member_uri(name: &str) -> String {
    name.bytes().fold(MEMBER_URI_PREFIX.to_owned(), |uri, byte| match byte {
        b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b'-' | b'.' | b'_' => format!("{uri}{}", char::from(byte)),
        _ => format!("{uri}%{byte:02X}"),
    })
}

/// Maps each DNS name or IP address in the config file's `[tls.members]` to the member that it identifies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MemberNames(BTreeMap<String, String>);

impl MemberNames {
    /// Assigns `host` to `member`. Fails with a message for the operator if the host is invalid, or already belongs to
    /// another member.
    pub fn add(&mut self, member: &str, host: &str) -> Result<(), String> {
        let text = host.trim();
        let address = text.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>();
        let host = match address {
            Ok(address) => address.to_string(),
            _ if text.contains('*') => return Err(format!("{text:?} is a wildcard, which cannot name one member")),
            _ if DnsName::try_from(text).is_ok() => text.trim_end_matches('.').to_ascii_lowercase(),
            _ => return Err(format!("{text:?} is not a DNS name or an IP address; write it in ASCII, with no port")),
        };
        match self.0.insert(host, member.to_owned()) {
            Some(other) if other != member => Err(format!("{text:?} is given to both `{other}` and `{member}`")),
            _ => Ok(()),
        }
    }

    /// Each DNS name or IP address, with the name of its member.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(host, member)| (host.as_str(), member.as_str()))
    }

    /// The members whose DNS names or IP addresses appear in the certificate. Names must match exactly, so a wildcard
    /// in the certificate matches no member.
    pub fn by_hosts(&self, certificate: &Certificate) -> BTreeSet<&str> {
        certificate.hosts.iter().filter_map(|host| Some(self.0.get(&host.to_ascii_lowercase())?.as_str())).collect()
    }

    /// The URIs of all members that a certificate names.
    fn named(&self, certificate: &CertificateDer<'_>) -> Result<Vec<String>, Refusal> {
        let parsed = webpki::EndEntityCert::try_from(certificate).map_err(|_| Refusal::CERTIFICATE)?;
        let uris = parsed.valid_uri_names().filter(|uri| uri.starts_with(MEMBER_URI_PREFIX));
        let mut named: BTreeSet<String> = uris.map(str::to_owned).collect();
        // A DNS name or IP address identifies a member only if the certificate allows both serverAuth and clientAuth.
        // Otherwise a client or a web server on a member's machine, which may well have a certificate for the same
        // host, could pass as that member.
        if !self.0.is_empty()
            && let Ok(read) = Certificate::parse(certificate)
            && read.serves_and_dials()
        {
            named.extend(self.by_hosts(&read).into_iter().map(member_uri));
        }
        Ok(Vec::from_iter(named))
    }

    /// Checks that a certificate names `member` and no other member. TLS has already checked that a trusted CA signed
    /// it.
    pub(crate) fn check(&self, certificate: &CertificateDer<'_>, member: &str) -> Result<(), Refusal> {
        // TLS has checked only one of serverAuth and clientAuth, depending on who dialled. A member's certificate needs
        // both, because a member both dials and accepts connections.
        if !Certificate::parse(certificate).map_err(|_| Refusal::CERTIFICATE)?.serves_and_dials() {
            return Err(Refusal::NOT_A_MEMBER);
        }
        match &self.named(certificate)?[..] {
            [] => Err(Refusal::NOT_A_MEMBER),
            [only] if *only == member_uri(member) => Ok(()),
            _ => Err(Refusal::WRONG_NAME),
        }
    }

    /// Whether a certificate names a member that is not among `members`. This is also true for a certificate that names
    /// several members or cannot be parsed, and false for one that names no member.
    pub(crate) fn is_former_member<'a>(&self, certificate: &[u8], mut members: impl Iterator<Item = &'a str>) -> bool {
        match self.named(&certificate.into()).as_deref() {
            Ok([]) => false,
            Ok([only]) => !members.any(|member| member_uri(member) == *only),
            _ => true,
        }
    }
}
