//! Reads what a certificate says about itself. Nothing here checks a signature.

use std::net::IpAddr;
use std::time::{SystemTime, UNIX_EPOCH};

use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, SubjectAltName};

use crate::credentials::{CredentialsError, certificates};

#[derive(Clone, Debug)]
pub struct Certificate {
    pub common_name: String,
    /// The DNS names and IP addresses that clients may dial.
    pub hosts: Vec<String>,
    pub expires: SystemTime,
    /// False for a CA that forbids other CAs beneath it.
    pub(crate) may_delegate: bool,
    pub(crate) public_key: Vec<u8>,
    pub(crate) der: Vec<u8>,
}

impl Certificate {
    /// Every certificate in a PEM file, of which there is at least one.
    pub fn all_in(pem: &[u8]) -> Result<Vec<Self>, CredentialsError> {
        let parse = |der: &[u8]| Self::parse(der).map_err(|cause| CredentialsError::Malformed(cause.to_string()));
        certificates(pem, "certificate")?.iter().map(|der| parse(der)).collect()
    }

    fn parse(der: &[u8]) -> x509_cert::der::Result<Self> {
        let parsed = x509_cert::Certificate::from_der(der)?;
        let fields = parsed.tbs_certificate();
        let names = fields.get_extension::<SubjectAltName>()?.map(|(_, names)| names.0).unwrap_or_default();
        let constraints = fields.get_extension::<BasicConstraints>()?;
        Ok(Self {
            common_name: fields.subject().common_name().ok().flatten().map(String::from).unwrap_or_default(),
            hosts: names.iter().filter_map(host).collect(),
            expires: UNIX_EPOCH + fields.validity().not_after.to_unix_duration(),
            may_delegate: constraints.is_none_or(|(_, constraints)| constraints.path_len_constraint != Some(0)),
            public_key: fields.subject_public_key_info().to_der()?,
            der: der.to_vec(),
        })
    }

    pub fn pem(&self) -> String {
        let unix = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
        pem::encode_config(&pem::Pem::new("CERTIFICATE", self.der.clone()), unix)
    }
}

fn host(name: &GeneralName) -> Option<String> {
    match name {
        GeneralName::DnsName(name) => Some(name.to_string()),
        GeneralName::IpAddress(octets) => {
            let octets = octets.as_bytes();
            let short = <[u8; 4]>::try_from(octets).map(IpAddr::from);
            short.or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from)).ok().map(|ip| ip.to_string())
        }
        _ => None,
    }
}
