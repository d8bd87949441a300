//! Keeps old certificates and revocation lists in use during an automatic reload.
//!
//! Without a SIGHUP, the operator may still be in the middle of changing the files. So an automatic reload must not
//! drop a revocation list, which would admit revoked clients. Nor may it give the client or metrics port a certificate
//! that has expired or is not valid yet.

use std::collections::BTreeMap;
use std::time::SystemTime;

use humantime::format_rfc3339_seconds;
use net::Identity;

use super::revocation_file::RevocationFile;

/// The certificates and revocation lists that a member is using, keyed by config table, such as `tls.client`.
#[derive(Clone, Default)]
pub struct InUse {
    identities: BTreeMap<&'static str, Identity>,
    lists: BTreeMap<&'static str, Vec<RevocationFile>>,
    /// One warning for each certificate or list that stays in use although the files no longer contain it.
    pub warnings: Vec<String>,
    /// When to read the files again, because a new certificate that was skipped becomes valid then.
    pub read_again_at: Option<SystemTime>,
}

/// Builds the next [`InUse`] during one reload, from the previous one and the files that were just read.
pub(super) struct CarriedOver<'a> {
    before: &'a InUse,
    after: InUse,
}

impl<'a> From<&'a InUse> for CarriedOver<'a> {
    fn from(before: &'a InUse) -> Self {
        Self { before, after: InUse::default() }
    }
}

impl CarriedOver<'_> {
    /// Replaces `found` with the previous identity of `table` if `found` has a different certificate that has expired
    /// or is not valid yet.
    pub fn identity(&mut self, table: &'static str, found: &mut Identity) {
        let (own, now) = (&found.chain()[0], SystemTime::now());
        let (starts, expires) = (own.starts, own.expires);
        let old = self.before.identities.get(table).filter(|old| old.chain()[0] != *own);
        if let Some(old) = old.filter(|_| !(starts..=expires).contains(&now)) {
            let cause = if now < starts {
                self.after.read_again_at = Some(self.after.read_again_at.map_or(starts, |other| other.min(starts)));
                format!("is not valid before {}", format_rfc3339_seconds(starts))
            } else {
                format!("expired at {}", format_rfc3339_seconds(expires))
            };
            self.after.warnings.push(format!("the new certificate of [{table}] {cause}, so the old one stays in use"));
            *found = old.clone();
        }
        self.after.identities.insert(table, found.clone());
    }

    /// Adds to `found` each previous revocation list of `table` whose file no longer has a list from the same CA.
    pub fn lists(&mut self, table: &'static str, found: &mut Vec<RevocationFile>) {
        for mut old in self.before.lists.get(table).into_iter().flatten().cloned() {
            let present = || found.iter().filter(|file| file.path == old.path).flat_map(|file| &file.lists);
            old.lists.retain(|list| !present().any(|other| other.has_signer_of(list)));
            if !old.lists.is_empty() {
                self.after.warnings.push(format!(
                    "a revocation list has vanished from {}; the list stays in force until SIGHUP or a restart",
                    old.path.display()
                ));
                found.push(old);
            }
        }
        self.after.lists.insert(table, found.clone());
    }

    pub fn finish(self) -> InUse {
        self.after
    }
}
