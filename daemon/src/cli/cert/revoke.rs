//! `epiraft cert revoke`, and the CA folder's revocation list.
//!
//! Every CA whose key is in the folder signs a list of all serial numbers that were ever revoked there, including those
//! that an earlier CA issued. So revocations survive a CA rotation, and `cert renew` still skips a revoked member or
//! client afterwards.

use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use net::{Certificate, RevocationList, Revoked};

use super::folder::{CaFolder, Holder};
use crate::cli::print_line;
use crate::config::{self, REVOCATIONS_FILE};

impl CaFolder {
    /// Returns the revoked serial numbers, each with the time of its revocation.
    pub fn revoked(&self) -> Result<Revoked> {
        let Some(lists) = self.lists()? else { return Ok(Revoked::new()) };
        RevocationList::revoked_in(lists.as_bytes()).with_context(|| format!("cannot use {REVOCATIONS_FILE}"))
    }

    pub fn is_revoked(&self, holder: &Holder) -> Result<bool> {
        Ok(self.revoked()?.contains_key(&self.certificate(holder)?.serial_number))
    }

    /// Signs the revocation list again with the current CAs, if there is a list. Call it after the CAs have changed.
    pub fn refresh_list(&self) -> Result<()> {
        self.lists()?.map_or(Ok(()), |_| self.write_list(&self.revoked()?))
    }

    /// Writes a revocation list of the serial numbers in `revoked` for each trusted CA. If a CA's key is not in the
    /// folder, a new list cannot be signed for it, so its previous list is kept.
    fn write_list(&self, revoked: &Revoked) -> Result<()> {
        let (signers, earlier, mut text) = (self.signers()?, self.lists()?, String::new());
        for trusted in self.trusted()? {
            match (signers.iter().find(|(certificate, _)| *certificate == trusted), &earlier) {
                (Some((_, authority)), _) => text += &authority.revoke(revoked)?,
                (None, Some(earlier)) => {
                    let kept = RevocationList::those_of(earlier.as_bytes(), &trusted)?;
                    text.extend(kept.iter().map(RevocationList::pem));
                }
                (None, None) => {}
            }
        }
        self.write_everywhere(REVOCATIONS_FILE, &text)
    }
}

/// The certificates that one argument of `revoke` stands for.
struct Target {
    /// The certificates to revoke, newest first. There is at least one.
    certificates: Vec<Certificate>,
    /// Whether the name may have had other certificates, of which the folder has no record.
    may_lack_some: bool,
}

/// Revokes the certificates that `targets` name. Nothing is written unless all of them can be revoked.
pub fn revoke(folder: &CaFolder, targets: &[String]) -> Result<()> {
    let (signers, trusted, mut revoked) = (folder.signers()?, folder.trusted()?, folder.revoked()?);
    let mut found = targets.iter().map(|target| find(folder, target)).collect::<Result<Vec<_>>>()?;
    for (target, Target { certificates, .. }) in targets.iter().zip(&mut found) {
        ensure!(
            !trusted.contains(&certificates[0]),
            "`{target}` is the CA itself; replace it with `epiraft cert rotate-ca`"
        );
        let is_ours = |certificate: &Certificate| signers.iter().any(|(signer, _)| certificate.is_signed_by(signer));
        ensure!(
            is_ours(&certificates[0]),
            "`{target}` is not from a CA whose key is in this folder; have the CA that issued it revoke it"
        );
        // Older certificates from a CA that has been rotated out are not trusted anyway, and need no revocation.
        certificates.retain(is_ours);
        for certificate in certificates {
            revoked.entry(certificate.serial_number.clone()).or_insert_with(SystemTime::now);
        }
    }
    folder.write_list(&revoked)?;
    for Target { certificates, may_lack_some } in found {
        let Certificate { common_name, hosts, .. } = &certificates[0];
        match certificates.len() {
            1 => print_line(format_args!("Revoked the certificate of `{common_name}`.")),
            count => print_line(format_args!("Revoked {count} certificates of `{common_name}`.")),
        }
        if may_lack_some {
            print_line(format_args!(
                "Warning: this folder has no record of the certificates that release 0.5.0 or an older one replaced. \
                 If `{common_name}` was renewed by such a release, its earlier certificates still work. Revoke each \
                 by its file, or replace the CA with `epiraft cert rotate-ca`."
            ));
        }
        if !hosts.is_empty() {
            print_line(format_args!(
                "If its machine is no longer trusted, also run `epiraft member remove {common_name}`. If it is to \
                 stay, run `epiraft cert renew {common_name}`."
            ));
        }
    }
    print_line(format_args!(
        "Every member needs {REVOCATIONS_FILE} beside its ca.pem, where the member reads it automatically. If you \
         put it anywhere else, name it with `crl` under [tls]."
    ));
    Ok(())
}

/// Resolves one argument of `revoke`: a name gives all certificates of that member or client, and a path gives the
/// first certificate in that file.
fn find(folder: &CaFolder, target: &str) -> Result<Target> {
    let (kind, name) = target.split_once(':').unwrap_or(("", target));
    let mut found = Vec::new();
    if let Ok(name) = config::member_name(name) {
        for (word, holder) in [("member", Holder::Member(name.clone())), ("client", Holder::Client(name))] {
            if (kind.is_empty() || kind == word) && holder != Holder::Client("ca".to_owned()) {
                let (certificates, is_complete) = folder.issued_to(&holder)?;
                found
                    .extend((!certificates.is_empty()).then_some(Target { certificates, may_lack_some: !is_complete }));
            }
        }
    }
    ensure!(found.len() < 2, "`{name}` is both a member and a client; write `member:{name}` or `client:{name}`");
    if let Some(holder) = found.pop() {
        return Ok(holder);
    }
    let path = [Path::new(target).to_owned(), folder.path_of(target)].into_iter().find(|path| path.is_file());
    let path = path.with_context(|| {
        format!("no member or client here is named `{target}`, and there is no such file; see `epiraft cert list`")
    })?;
    let pem = std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
    let first = Certificate::all_in(&pem).with_context(|| format!("in {}", path.display()))?.swap_remove(0);
    Ok(Target { certificates: vec![first], may_lack_some: false })
}
