//! Reads the certificates, keys and revocation lists that the `[tls]` tables name. An error points to the line of the
//! config file that names the bad file.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use net::{Certificate, Credentials, CredentialsError, Identity, Port, RevocationList, Verifier};

use super::carried_over::InUse;
use super::revocation_file::RevocationFile;
use super::tls::PortTable;
use super::{Config, Error};

/// The revocation list that `epiraft cert revoke` writes. A member reads a file of this name beside any `ca` file
/// automatically, so that revocation does not depend on a setting that an operator could forget.
pub const REVOCATIONS_FILE: &str = "epiraft-crl.pem";
const MAX_FILE_BYTES: u64 = 64 << 20;
const PEM_FILES: &str = "`ca`, `cert` and `key` must name unencrypted PEM files";

/// The loaded TLS settings of the peer, client and metrics ports. A port without TLS ignores its field.
pub struct Certificates {
    pub peers: Credentials,
    pub client_port: Port,
    pub metrics_port: Port,
    /// The certificate that this member shows to its peers.
    pub for_peers: Certificate,
    /// The certificate that this member shows to its clients.
    pub for_clients: Certificate,
    /// When each certificate expires, with its label in the certificate expiry metric.
    pub expiries: Vec<(&'static str, SystemTime)>,
    pub lists: Vec<RevocationFile>,
    /// The fingerprint of the files, taken just before they were read.
    pub fingerprint: Fingerprint,
    /// What the next automatic reload needs, to keep old certificates and lists where dropping them would be unsafe.
    pub in_use: InUse,
}

/// A hash of the contents of all TLS files, used to detect that they have changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint(u64);

/// The trusted CAs, certificate and key of one port. What the port's own table leaves out comes from `[tls]`.
#[derive(Clone)]
struct TlsMaterial {
    authorities: Vec<Certificate>,
    identity: Identity,
}

impl TlsMaterial {
    /// Returns the CAs that may sign a revocation list for this port: the trusted CAs, and the intermediate CAs below
    /// them that appear in the port's or the member's certificate chain.
    fn signers(&self, member: &Self) -> Vec<Certificate> {
        let intermediates = [&self.identity.chain()[1..], &member.identity.chain()[1..]].concat();
        Certificate::with_descendants(self.authorities.clone(), &intermediates)
    }
}

impl Config {
    /// Loads the member's certificate. Returns the error if the certificate is not valid yet, and `None` if it loads or
    /// fails for any other reason.
    pub fn certificate_not_yet_valid(&self) -> Option<CredentialsError> {
        Credentials::load(&self.tls.ca, &self.tls.cert, &self.tls.key).err().filter(CredentialsError::is_early)
    }

    /// Hashes the contents of all TLS files, following symbolic links. The hash changes when a link is pointed at a
    /// folder with other files, and does not change when a file is only touched.
    pub fn fingerprint(&self) -> Fingerprint {
        let (tls, mut hasher) = (&self.tls, DefaultHasher::new());
        let ports = || tls.client.iter().chain(&tls.metrics);
        let named = ports().flat_map(|port| [&port.ca, &port.cert, &port.key, &port.crl]).chain([&tls.crl]).flatten();
        let beside = ports().flat_map(|port| &port.ca).chain([&tls.ca]).map(|ca| ca.with_file_name(REVOCATIONS_FILE));
        for path in named.chain([&tls.ca, &tls.cert, &tls.key]).cloned().chain(beside) {
            // Only regular files are read, because opening a named pipe would block until it has a writer.
            path.is_file().then(|| read_bounded(&path).ok()).hash(&mut hasher);
        }
        Fingerprint(hasher.finish())
    }

    /// Loads and checks all TLS files.
    pub fn certificates(&self) -> Result<Certificates, Error> {
        self.certificates_after(&InUse::default())
    }

    /// Loads and checks all TLS files for an automatic reload. `before` holds what is in use so far. An old certificate
    /// or revocation list from it is kept where dropping it would be unsafe; see [`super::carried_over`].
    pub fn certificates_after(&self, before: &InUse) -> Result<Certificates, Error> {
        let mut in_use = InUse::default();
        let (tls, absent, fingerprint) = (&self.tls, PortTable::default(), self.fingerprint());
        let member = TlsMaterial {
            authorities: self.authorities("tls", &tls.ca)?,
            identity: self.identity("tls", &tls.cert, &tls.key)?,
        };
        let [client_table, metrics_table] = [&tls.client, &tls.metrics].map(|table| table.as_ref().unwrap_or(&absent));
        let mut client = self.material("tls.client", client_table, &member)?;
        let mut metrics = self.material("tls.metrics", metrics_table, &member)?;
        in_use.set_identity(before, "tls.client", &mut client.identity);
        in_use.set_identity(before, "tls.metrics", &mut metrics.identity);

        // The revocation lists under [tls] apply to every port, so the CA of any port may have signed them.
        let signers: Vec<_> = [&member, &client, &metrics].iter().flat_map(|one| one.signers(&member)).collect();
        let paths = [Some(&tls.ca), Some(&tls.cert), Some(&tls.key), tls.crl.as_ref()];
        let mut lists = self.revocation_files("tls", paths, &signers, &[])?;
        in_use.set_lists(before, "tls", &mut lists);
        let peers = self.peer_credentials(&member, self.verifier("tls", &member, &lists)?)?;

        let (common, mut expiries) = (lists.len(), peers.expiries().to_vec());
        let mut port = |name, table: &PortTable, material: &TlsMaterial, labels: [_; 2], certificates, protocols| {
            let paths = [&table.ca, &table.cert, &table.key, &table.crl].map(Option::as_ref);
            let mut own = self.revocation_files(name, paths, &material.signers(&member), &lists[..common])?;
            in_use.set_lists(before, name, &mut own);
            let verifier = self.verifier(name, material, lists[..common].iter().chain(&own))?;
            lists.extend(own);
            expiries
                .extend(table.cert.as_ref().map(|_| (labels[0], Certificate::first_expiry(material.identity.chain()))));
            expiries.extend(table.ca.as_ref().map(|_| (labels[1], Certificate::first_expiry(&material.authorities))));
            Port::new(&material.identity, &verifier, certificates, protocols)
                .map_err(|cause| self.error_at(name, cause))
        };
        let (labels, certificates) = (["client_port", "client_ca"], tls.client_certificates());
        let client_port = port("tls.client", client_table, &client, labels, certificates, Port::HTTP)?;
        let (labels, certificates) = (["metrics_port", "metrics_ca"], tls.metrics_certificates());
        let metrics_port = port("tls.metrics", metrics_table, &metrics, labels, certificates, Port::HTTP_1)?;
        let [for_peers, for_clients] = [&member, &client].map(|material| material.identity.chain()[0].clone());
        Ok(Certificates {
            peers,
            client_port,
            metrics_port,
            for_peers,
            for_clients,
            expiries,
            lists,
            fingerprint,
            in_use,
        })
    }

    fn material(&self, name: &str, table: &PortTable, member: &TlsMaterial) -> Result<TlsMaterial, Error> {
        let mut material = member.clone();
        if let Some(ca) = &table.ca {
            material.authorities = self.authorities(name, ca)?;
        }
        if let (Some(cert), Some(key)) = (&table.cert, &table.key) {
            material.identity = self.identity(name, cert, key)?;
        }
        Ok(material)
    }

    fn authorities(&self, table: &str, path: &Path) -> Result<Vec<Certificate>, Error> {
        let key = format!("{table}.ca");
        Certificate::authorities_in(&self.read(&key, path)?)
            .map_err(|cause| self.error_at(&key, format!("cannot use {}: {cause}; {PEM_FILES}", path.display())))
    }

    fn identity(&self, table: &str, cert: &Path, key: &Path) -> Result<Identity, Error> {
        let [cert_key, key_key] = ["cert", "key"].map(|key| format!("{table}.{key}"));
        let chain = self.read(&cert_key, cert)?;
        let unusable = |key, path: &Path, cause| {
            self.error_at(key, format!("cannot use {}: {cause}; {PEM_FILES}", path.display()))
        };
        Certificate::all_in(&chain).map_err(|cause| unusable(&cert_key, cert, cause))?;
        Identity::from_pem(&chain, &self.read(&key_key, key)?).map_err(|cause| match cause {
            CredentialsError::Key(_) => {
                let files = format!("{} with {}", key.display(), cert.display());
                let remedy = "install the certificate and its key together";
                self.error_at(&key_key, format!("cannot use {files}: {cause}; {remedy}"))
            }
            _ => unusable(&key_key, key, cause),
        })
    }

    /// Reads the revocation lists of one config table, such as `[tls.client]`: from its `crl` file, from
    /// [`REVOCATIONS_FILE`] beside its `ca` file, and from inside its `ca`, `cert` and `key` files. Files in `known`
    /// were read already, and are skipped.
    fn revocation_files(
        &self,
        table: &str,
        [ca, cert, key, crl]: [Option<&PathBuf>; 4],
        signers: &[Certificate],
        known: &[RevocationFile],
    ) -> Result<Vec<RevocationFile>, Error> {
        let beside = ca.map(|ca| ca.with_file_name(REVOCATIONS_FILE));
        // A transient disk error must not be taken to mean that the list is absent, or revoked certificates would work
        // again.
        let beside = match beside.as_ref().map(|path| (path, path.symlink_metadata())) {
            Some((path, Ok(_))) => Some(path),
            Some((path, Err(cause))) if storage::is_transient(&cause) => return Err(Error::transient(path, &cause)),
            _ => None,
        };
        let mut files: Vec<RevocationFile> = Vec::new();
        for (key, path) in [("crl", crl), ("crl", beside), ("ca", ca), ("cert", cert), ("key", key)] {
            let Some(path) = path.filter(|&path| known.iter().chain(&files).all(|file| file.path != *path)) else {
                continue;
            };
            let parse = if key == "crl" { RevocationList::all_in } else { RevocationList::among_certificates };
            let key = format!("{table}.{key}");
            let lists = parse(&self.read(&key, path)?, signers)
                .map_err(|cause| self.error_at(&key, format!("cannot use {}: {cause}", path.display())))?;
            files.extend((!lists.is_empty()).then(|| RevocationFile::new(path, lists)));
        }
        Ok(files)
    }

    fn verifier<'a>(
        &self,
        table: &str,
        material: &TlsMaterial,
        files: impl IntoIterator<Item = &'a RevocationFile>,
    ) -> Result<Verifier, Error> {
        let lists = files.into_iter().flat_map(|file| file.lists.clone()).collect();
        Verifier::new(&material.authorities, lists).map_err(|cause| self.error_at(&format!("{table}.ca"), cause))
    }

    /// Builds the peer port's credentials, and checks that the certificate is valid and names this member.
    fn peer_credentials(&self, member: &TlsMaterial, verifier: Verifier) -> Result<Credentials, Error> {
        const BOTH_USAGES: &str = "a member's certificate must allow both serverAuth and clientAuth";
        let (own, names, name) = (&member.identity.chain()[0], &self.tls.member_names, &self.name);
        let credentials = Credentials::new(&member.identity, verifier, names.clone()).map_err(|cause| {
            if own.expires < SystemTime::now() {
                let (path, date) = (self.tls.cert.display(), humantime::format_rfc3339_seconds(own.expires));
                let remedy = format!("renew it, as with `epiraft cert renew {name}`, or check this machine's clock");
                return self.error_at("tls.cert", format!("the certificate in {path} expired on {date}; {remedy}"));
            }
            let remedy = match cause {
                CredentialsError::Revoked => format!("get a new one from its CA, as with `epiraft cert renew {name}`"),
                _ if !own.serves_and_dials() => BOTH_USAGES.to_owned(),
                _ => "check the clock and `ca`, or get a new one from `epiraft cert renew`".to_owned(),
            };
            self.error_at("tls.cert", format!("{cause}; {remedy}"))
        })?;
        if credentials.belongs_to(name) {
            return Ok(credentials);
        }
        let named = Vec::from_iter(names.by_hosts(own));
        let remedy = match named[..] {
            _ if !own.serves_and_dials() => BOTH_USAGES.to_owned(),
            [] => format!(
                "use the one in that member's folder, or one with the URI name {}, or give `{name}` one of its DNS \
                 names or IP addresses in [tls.members]",
                net::member_uri(name)
            ),
            _ => format!("by [tls.members] it names `{}`, and it must name `{name}` alone", named.join("` and `")),
        };
        Err(self
            .error_at("tls.cert", format!("{} is not the certificate of `{name}`; {remedy}", self.tls.cert.display())))
    }

    fn read(&self, key: &str, path: &Path) -> Result<Vec<u8>, Error> {
        let shown = path.display();
        let complaint = match read_bounded(path) {
            Ok(bytes) if bytes.len() as u64 <= MAX_FILE_BYTES => return Ok(bytes),
            Ok(_) => format!("cannot read {shown}: it is over 64 MiB"),
            Err(cause) if storage::is_transient(&cause) => return Err(Error::transient(path, &cause)),
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
                format!("cannot read {shown}: {cause}; give the file to the user that runs epiraft")
            }
            Err(cause) => {
                format!("cannot read {shown}: {cause}; copy it from the member's folder, or correct the path")
            }
        };
        Err(self.error_at(key, complaint))
    }
}

/// Reads up to `MAX_FILE_BYTES + 1` bytes of a file, so that the caller can tell if the file is too large.
fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?
        .take(MAX_FILE_BYTES + 1)
        .read_to_end(&mut bytes)
        .map_err(storage::on_open_file)
        .map(|_| bytes)
}
