//! The CA folder that `init` wrote: issues certificates into it, and rotates its CA. Every operation can safely be run
//! again if it was interrupted.

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use net::{Authority, Certificate, Credentials, Issued};

use crate::cli::files::write_atomically;
use crate::cli::print_line;
use crate::config::REVOCATIONS_FILE;

const TRUSTED: &str = "ca.pem";
const SIGNING_KEY: &str = "ca-key.pem";
/// The new CA's key and certificate, between `rotate-ca begin` and `rotate-ca switch`. They share one file, so that an
/// interrupted command cannot leave one without the other.
const SUCCESSOR: &str = "ca-next-key.pem";
/// The old CA's key, between `rotate-ca switch` and `rotate-ca finish`. It is kept because that CA's certificates are
/// still trusted during this time, and may need to be revoked.
const PREDECESSOR: &str = "ca-previous-key.pem";

/// The member or client that a certificate is issued to.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Holder {
    Member(String),
    Client(String),
}

impl Holder {
    pub fn name(&self) -> &str {
        let (Self::Member(name) | Self::Client(name)) = self;
        name
    }

    /// Returns the paths of the holder's certificate and key, relative to the CA folder.
    fn files(&self) -> [String; 2] {
        let stem = match self {
            Self::Member(name) => format!("{name}/member"),
            Self::Client(name) => name.clone(),
        };
        [format!("{stem}.pem"), format!("{stem}-key.pem")]
    }
}

/// An open CA folder. It is locked, so that two commands cannot change it at the same time.
pub struct CaFolder {
    path: PathBuf,
    /// How long new certificates last, or `None` for the default.
    lifetime: Option<Duration>,
    _lock: File,
}

impl CaFolder {
    pub fn open(path: PathBuf, lifetime: Option<Duration>) -> Result<Self> {
        let shown = path.display();
        ensure!(
            path.join(TRUSTED).exists(),
            "{shown} has no {TRUSTED}; give --dir the folder that `init` or `snapshot restore` wrote"
        );
        let lock = File::open(&path).with_context(|| format!("cannot open {shown}"))?;
        lock.lock().with_context(|| format!("cannot lock {shown}"))?;
        Ok(Self { path, lifetime, _lock: lock })
    }

    /// Returns every member and client that has a certificate in the folder.
    pub fn holders(&self) -> Result<Vec<Holder>> {
        let mut holders = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            let Ok(name) = entry?.file_name().into_string() else { continue };
            let holder = match name.strip_suffix("-key.pem") {
                Some("ca") => continue,
                Some(client) => Holder::Client(client.to_owned()),
                None => Holder::Member(name),
            };
            if self.has(&holder.files()[0]) {
                holders.push(holder);
            }
        }
        holders.sort();
        Ok(holders)
    }

    /// Returns the CAs in `ca.pem`. There are two during a rotation.
    pub fn trusted(&self) -> Result<Vec<Certificate>> {
        self.certificates(TRUSTED)
    }

    /// Returns the certificate in the holder's file, or `None` if that file does not exist.
    pub fn current_certificate(&self, holder: &Holder) -> Result<Option<Certificate>> {
        self.has(&holder.files()[0]).then(|| self.certificate(holder)).transpose()
    }

    pub fn certificate(&self, holder: &Holder) -> Result<Certificate> {
        Ok(self.certificates(&holder.files()[0])?.swap_remove(0))
    }

    pub fn add_client(&self, name: String) -> Result<()> {
        ensure!(
            !["ca-next", "ca-previous", "epiraft-crl"].contains(&name.as_str()) && !name.ends_with("-key"),
            "`{name}` would be mistaken for a key or a revocation list; choose another name"
        );
        let holder = Holder::Client(name);
        for file in holder.files() {
            ensure!(!self.has(&file), "{file} exists already; choose another name, or use `epiraft cert renew`");
        }
        self.issue(&holder, &[])
    }

    /// Issues a new certificate and key to a member or client, replacing its present ones. A member's folder also gets
    /// the current `ca.pem` and revocation list.
    pub fn issue(&self, holder: &Holder, hosts: &[String]) -> Result<()> {
        let (mut authority, trusted) = (self.authority(TRUSTED, SIGNING_KEY)?, self.read(TRUSTED)?);
        if let Some(lifetime) = self.lifetime {
            authority.set_lifetime(lifetime);
        }
        let issued = match holder {
            Holder::Member(name) => authority.issue_member(name, &Vec::from_iter(hosts.iter().map(String::as_str)))?,
            Holder::Client(name) => authority.issue_client(name)?,
        };
        self.record(holder, &issued.certificate)?;
        let [certificate, key] = holder.files();
        self.replace(&key, &issued.key)?;
        self.replace(&certificate, &issued.certificate)?;
        self.copy_to_member(holder, TRUSTED, &trusted)?;
        self.lists()?.map_or(Ok(()), |lists| self.copy_to_member(holder, REVOCATIONS_FILE, &lists))
    }

    /// `rotate-ca begin`: generates the new CA, and adds it to every `ca.pem` beside the old one.
    pub fn trust_successor(&self) -> Result<()> {
        let current = self.authority(TRUSTED, SIGNING_KEY)?;
        if !self.has(SUCCESSOR) {
            ensure!(
                self.trusted()?.len() == 1,
                "{TRUSTED} holds several CAs, so a rotation is under way; run `rotate-ca finish` first"
            );
            let Issued { certificate, key } = current.successor()?.own();
            self.replace(SUCCESSOR, &(key + &certificate))?;
        }
        let successor = self.authority(SUCCESSOR, SUCCESSOR)?;
        self.write_everywhere(TRUSTED, &(current.own().certificate + &successor.own().certificate))
    }

    /// `rotate-ca switch`: makes the new CA the one that signs. The caller then renews every certificate.
    pub fn adopt_successor(&self) -> Result<()> {
        ensure!(self.trusted()?.len() > 1, "no rotation is under way; run `rotate-ca begin` first");
        if self.has(SUCCESSOR) {
            let [old, new] = [self.authority(TRUSTED, SIGNING_KEY)?.own(), self.authority(TRUSTED, SUCCESSOR)?.own()];
            if old.certificate != new.certificate {
                self.replace(PREDECESSOR, &old.key)?;
            }
            self.replace(SIGNING_KEY, &new.key)?;
            self.remove(SUCCESSOR)?;
        }
        self.refresh_list()
    }

    /// `rotate-ca finish`: removes the old CA from every `ca.pem`. Fails if a certificate that is not revoked would
    /// stop working.
    pub fn distrust_predecessor(&self) -> Result<()> {
        ensure!(!self.has(SUCCESSOR), "the new CA has issued nothing yet; run `rotate-ca switch` first");
        let remaining = self.authority(TRUSTED, SIGNING_KEY)?.own().certificate;
        for holder in self.holders()? {
            if self.is_revoked(&holder)? {
                continue;
            }
            let [certificate, key] = holder.files();
            Credentials::from_pem(remaining.as_ref(), self.read(&certificate)?.as_ref(), self.read(&key)?.as_ref())
                .with_context(|| {
                    format!("{certificate} is not valid under the new CA; run `rotate-ca switch` again")
                })?;
        }
        self.remove(PREDECESSOR)?;
        self.write_everywhere(TRUSTED, &remaining)?;
        self.refresh_list()
    }

    /// Returns the CAs that can sign a revocation list: the current one, and during a rotation the previous one.
    pub fn signers(&self) -> Result<Vec<(Certificate, Authority)>> {
        let signer = |key| {
            let authority = self.authority(TRUSTED, key)?;
            Ok((Certificate::all_in(authority.own().certificate.as_bytes())?.swap_remove(0), authority))
        };
        [SIGNING_KEY].into_iter().chain(self.has(PREDECESSOR).then_some(PREDECESSOR)).map(signer).collect()
    }

    /// Returns the revocation lists as PEM, or `None` if nothing has been revoked.
    pub fn lists(&self) -> Result<Option<String>> {
        self.has(REVOCATIONS_FILE).then(|| self.read(REVOCATIONS_FILE)).transpose()
    }

    /// Writes `file` into each member's folder, and then into the CA folder itself.
    pub fn write_everywhere(&self, file: &str, text: &str) -> Result<()> {
        self.holders()?.iter().try_for_each(|holder| self.copy_to_member(holder, file, text))?;
        self.replace(file, text)
    }

    /// Writes `file` into the holder's folder if the holder is a member. A client has no folder of its own.
    fn copy_to_member(&self, holder: &Holder, file: &str, text: &str) -> Result<()> {
        match holder {
            Holder::Member(name) => self.replace(&format!("{name}/{file}"), text),
            Holder::Client(_) => Ok(()),
        }
    }

    pub fn path_of(&self, file: &str) -> PathBuf {
        self.path.join(file)
    }

    fn remove(&self, file: &str) -> Result<()> {
        match self.has(file) {
            true => fs::remove_file(self.path.join(file)).with_context(|| format!("cannot remove {file}")),
            false => Ok(()),
        }
    }

    fn authority(&self, certificates: &str, key: &str) -> Result<Authority> {
        Authority::resume(Issued { certificate: self.read(certificates)?, key: self.read(key)? })
            .with_context(|| format!("cannot sign with {}", self.path.join(key).display()))
    }

    pub fn has(&self, file: &str) -> bool {
        self.path.join(file).exists()
    }

    fn certificates(&self, file: &str) -> Result<Vec<Certificate>> {
        Certificate::all_in(self.read(file)?.as_bytes())
            .with_context(|| format!("in {}", self.path.join(file).display()))
    }

    pub fn read(&self, file: &str) -> Result<String> {
        let path = self.path.join(file);
        fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))
    }

    /// Writes `file` atomically and prints its path, unless it has that content already.
    fn replace(&self, file: &str, text: &str) -> Result<()> {
        let path = self.path.join(file);
        if self.read(file).is_ok_and(|present| present == text) {
            return Ok(());
        }
        write_atomically(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
        print_line(format_args!("Wrote {}", path.display()));
        Ok(())
    }
}
