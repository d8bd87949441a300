//! The folder's revocation list, and `epiraft cert revoke`.
//!
//! Each authority that the folder can sign with lists every serial number that was ever revoked here. So the record
//! outlives a rotation, and a holder that was revoked is still passed over after it.

use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use net::{Certificate, RevocationList, Revoked};

use super::folder::{Folder, Holder};
use crate::config::{self, REVOCATIONS_FILE};
use crate::process::say;

impl Folder {
    pub fn revoked(&self) -> Result<Revoked> {
        let Some(lists) = self.lists()? else { return Ok(Revoked::new()) };
        RevocationList::revoked_in(lists.as_bytes()).with_context(|| format!("cannot use {REVOCATIONS_FILE}"))
    }

    pub fn is_revoked(&self, holder: &Holder) -> Result<bool> {
        Ok(self.revoked()?.contains_key(&self.certificate(holder)?.serial_number))
    }

    /// Signs the list anew, if there is one, after the authorities have changed.
    pub fn refresh_list(&self) -> Result<()> {
        self.lists()?.map_or(Ok(()), |_| self.write_list(&self.revoked()?))
    }

    fn write_list(&self, revoked: &Revoked) -> Result<()> {
        let (signers, earlier, mut text) = (self.signers()?, self.lists()?, String::new());
        for trusted in self.trusted()? {
            match (signers.iter().find(|(certificate, _)| *certificate == trusted), &earlier) {
                (Some((_, authority)), _) => text += &authority.revoke(revoked)?,
                (None, Some(earlier)) => {
                    text.extend(
                        RevocationList::those_of(earlier.as_bytes(), &trusted)?.iter().map(RevocationList::pem),
                    );
                }
                (None, None) => {}
            }
        }
        self.share(REVOCATIONS_FILE, &text)
    }
}

/// Nothing is written unless every one of `targets` can be revoked.
pub fn revoke(folder: &Folder, targets: &[String]) -> Result<()> {
    let (signers, trusted, mut revoked) = (folder.signers()?, folder.trusted()?, folder.revoked()?);
    let certificates = targets.iter().map(|target| find(folder, target)).collect::<Result<Vec<_>>>()?;
    for (target, certificate) in targets.iter().zip(&certificates) {
        ensure!(
            !trusted.contains(certificate),
            "`{target}` is the CA itself; replace it with `epiraft cert rotate-ca`"
        );
        ensure!(
            signers.iter().any(|(signer, _)| certificate.is_signed_by(signer)),
            "`{target}` is not from a CA whose key is in this folder; have the CA that issued it revoke it"
        );
        revoked.entry(certificate.serial_number.clone()).or_insert_with(SystemTime::now);
    }
    folder.write_list(&revoked)?;
    for Certificate { common_name, hosts, .. } in certificates {
        say(format_args!("Revoked the certificate of `{common_name}`."));
        if !hosts.is_empty() {
            say(format_args!(
                "If its machine is no longer trusted, also run `epiraft member remove {common_name}`. \
                 If it is to stay, run `epiraft cert renew {common_name}`."
            ));
        }
    }
    say(format_args!(
        "Every member needs {REVOCATIONS_FILE} beside its ca.pem, where it is read with no setting. \
         Anywhere else, name it with `crl` under [tls]."
    ));
    Ok(())
}

/// The present certificate of a holder, or the first in a file.
fn find(folder: &Folder, target: &str) -> Result<Certificate> {
    let name = config::member_name(target).unwrap_or_default();
    let holders = Vec::from_iter(folder.holders()?.into_iter().filter(|holder| holder.name() == name));
    match &holders[..] {
        [holder] => folder.certificate(holder),
        [] => {
            let path = [Path::new(target).to_owned(), folder.path_of(target)].into_iter().find(|path| path.is_file());
            let path = path.with_context(|| {
                format!("no member or client here is named `{target}`, and no file; see `epiraft cert list`")
            })?;
            let pem = std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
            Ok(Certificate::all_in(&pem).with_context(|| format!("in {}", path.display()))?.swap_remove(0))
        }
        _ => bail!("`{name}` is both a member and a client; name the file, {name}/member.pem or {name}.pem"),
    }
}
