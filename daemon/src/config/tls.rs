//! The keys of the `[tls]` tables, and the checks on them that do not need to read a certificate.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use net::{ClientCertificates, MemberNames};
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use toml::Value;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub ca: PathBuf,
    pub cert: PathBuf,
    pub key: PathBuf,
    pub crl: Option<PathBuf>,
    pub insecure_clients: Option<bool>,
    pub client: Option<PortTable>,
    pub metrics: Option<PortTable>,
    #[serde(default)]
    members: BTreeMap<String, Value>,
    /// The validated form of `members`: which DNS names and IP addresses identify which member.
    #[serde(skip)]
    pub member_names: MemberNames,
}

/// `[tls.client]` or `[tls.metrics]`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as [tls.client]")]
pub struct PortTable {
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub crl: Option<PathBuf>,
    #[serde(default, deserialize_with = "certificates")]
    certificates: Option<ClientCertificates>,
}

const CERTIFICATES: [(&str, ClientCertificates); 3] = [
    ("required", ClientCertificates::Required),
    ("optional", ClientCertificates::Optional),
    ("none", ClientCertificates::None),
];

fn certificates<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<ClientCertificates>, D::Error> {
    let value = Value::deserialize(deserializer)?;
    let text = value.as_str().unwrap_or_default().trim();
    match CERTIFICATES.iter().find(|(word, _)| word.eq_ignore_ascii_case(text)) {
        Some((_, meaning)) => Ok(Some(*meaning)),
        None => Err(D::Error::custom(format!(r#"`certificates` is "required", "optional" or "none", not {value}"#))),
    }
}

/// Returns the config file's spelling of a value of the key `certificates`.
pub fn client_certificates_name(certificates: ClientCertificates) -> &'static str {
    CERTIFICATES.iter().find(|(_, meaning)| *meaning == certificates).map_or("", |(word, _)| word)
}

impl Tls {
    /// Validates the tables, and resolves relative paths against `folder`. An error holds the dotted key that is wrong,
    /// and a message.
    pub fn checked(mut self, folder: &Path) -> Result<Self, (String, String)> {
        if self.client.is_some() && self.insecure_clients == Some(true) {
            let complaint = "`insecure_clients = true` turns the client port's TLS off, and [tls.client] turns it on; \
                remove one. For TLS without client certificates, keep the table and set `certificates = \"none\"`";
            return Err(("tls.insecure_clients".into(), complaint.into()));
        }
        let mut paths = vec![&mut self.ca, &mut self.cert, &mut self.key];
        paths.extend(&mut self.crl);
        for (name, table) in [("tls.client", &mut self.client), ("tls.metrics", &mut self.metrics)] {
            let Some(PortTable { ca, cert, key, crl, .. }) = table else { continue };
            if cert.is_some() != key.is_some() {
                let complaint = format!("`cert` and `key` go together; give [{name}] both, or neither");
                return Err((format!("{name}.{}", if cert.is_some() { "cert" } else { "key" }), complaint));
            }
            paths.extend([ca, cert, key, crl].into_iter().flatten());
        }
        paths.into_iter().for_each(|path| *path = folder.join(&*path));
        for (member, hosts) in std::mem::take(&mut self.members) {
            self.name_member(&member, &hosts).map_err(|complaint| (format!("tls.members.{member}"), complaint))?;
        }
        Ok(self)
    }

    /// Validates one row of `[tls.members]`, and adds it to `member_names`.
    fn name_member(&mut self, member: &str, hosts: &Value) -> Result<(), String> {
        let member = net::member_name(member)?;
        let hosts = hosts.as_array().map_or(std::slice::from_ref(hosts), Vec::as_slice);
        let texts = hosts.iter().map(Value::as_str).collect::<Option<Vec<_>>>().filter(|texts| !texts.is_empty());
        let texts = texts.ok_or(
            "a row of [tls.members] gives a member a DNS name or an IP address, or a list of them, as in n1 = \
             \"db1.example.net\"; a member's name needs quotes if it has a dot",
        )?;
        texts.into_iter().try_for_each(|host| self.member_names.add(&member, host))
    }

    pub fn client_certificates(&self) -> ClientCertificates {
        self.client.as_ref().and_then(|table| table.certificates).unwrap_or(ClientCertificates::Required)
    }

    pub fn metrics_certificates(&self) -> ClientCertificates {
        self.metrics.as_ref().and_then(|table| table.certificates).unwrap_or(ClientCertificates::None)
    }
}
