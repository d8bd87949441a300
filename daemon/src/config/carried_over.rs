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

impl InUse {
    /// Records `found`, which was just read from the files, as the certificate and key that `table` uses. If `found`
    /// has a new certificate that has expired or is not valid yet, `found` is first overwritten with the old
    /// certificate and key from `before`.
    pub(super) fn set_identity(&mut self, before: &Self, table: &'static str, found: &mut Identity) {
        let (own, now) = (&found.chain()[0], SystemTime::now());
        let (starts, expires) = (own.starts, own.expires);
        let old = before.identities.get(table).filter(|old| old.chain()[0] != *own);
        if let Some(old) = old.filter(|_| !(starts..=expires).contains(&now)) {
            let cause = if now < starts {
                self.read_again_at = Some(self.read_again_at.map_or(starts, |other| other.min(starts)));
                format!("is not valid before {}", format_rfc3339_seconds(starts))
            } else {
                format!("expired at {}", format_rfc3339_seconds(expires))
            };
            self.warnings.push(format!("the new certificate of [{table}] {cause}, so the old one stays in use"));
            *found = old.clone();
        }
        self.identities.insert(table, found.clone());
    }

    /// Records `found`, which was just read from the files, as the revocation lists that `table` uses. An old list from
    /// `before` is first added back to `found` if its file no longer has a list from the same CA.
    pub(super) fn set_lists(&mut self, before: &Self, table: &'static str, found: &mut Vec<RevocationFile>) {
        for mut old in before.lists.get(table).into_iter().flatten().cloned() {
            let present = || found.iter().filter(|file| file.path == old.path).flat_map(|file| &file.lists);
            old.lists.retain(|list| !present().any(|other| other.has_signer_of(list)));
            if !old.lists.is_empty() {
                self.warnings.push(format!(
                    "a revocation list has vanished from {}; the list stays in force until SIGHUP or a restart",
                    old.path.display()
                ));
                found.push(old);
            }
        }
        self.lists.insert(table, found.clone());
    }
}
