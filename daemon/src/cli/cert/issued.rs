//! The CA folder's record of every certificate that was issued from it.
//!
//! A renewal overwrites the certificate file of a member or client, but the old certificate stays valid. So revoking
//! all certificates of a name needs this record. The record is a file with one line of text, and then the certificates
//! as PEM.

use anyhow::{Context, Result};
use net::Certificate;

use super::folder::{CaFolder, Holder};
use crate::cli::files::write_atomically;

pub const FILE: &str = "issued-certificates.txt";
/// The first line of a record that lists every certificate, because it has been kept since `init`.
pub const COMPLETE: &str =
    "Every certificate that this folder's CAs have issued. `epiraft cert revoke` reads this file.\n";
/// The first line of a record that may lack certificates, because release 0.5.0 or older, which keeps no record, has
/// issued some from this folder.
const PARTIAL: &str =
    "Some of the certificates that this folder's CAs have issued. `epiraft cert revoke` reads this file.\n";

impl CaFolder {
    /// Appends a PEM certificate to the record. Call it before the certificate is written anywhere else, so that a
    /// crash cannot leave a certificate that is not recorded.
    pub fn record(&self, holder: &Holder, certificate: &str) -> Result<()> {
        let (certificates, is_complete) = self.recorded_with_current(holder)?;
        let earlier: String = certificates.iter().map(Certificate::pem).collect();
        let (text, path) =
            ([if is_complete { COMPLETE } else { PARTIAL }, &earlier, certificate].concat(), self.path_of(FILE));
        write_atomically(&path, &text).with_context(|| format!("cannot write {}", path.display()))
    }

    /// Returns the known certificates of `holder`, newest first, and whether the list is sure to be complete.
    pub fn issued_to(&self, holder: &Holder) -> Result<(Vec<Certificate>, bool)> {
        let ((all, is_complete), present) = (self.recorded_with_current(holder)?, self.current_certificate(holder)?);
        let is_holders = |certificate: &Certificate| {
            let has_kind = certificate.serves_and_dials() == matches!(holder, Holder::Member(_));
            (has_kind && certificate.common_name == holder.name()) || Some(certificate) == present.as_ref()
        };
        Ok((all.into_iter().rev().filter(is_holders).collect(), is_complete))
    }

    /// Returns all recorded certificates plus the current one of `holder`, and whether the record is complete. If that
    /// current certificate was not recorded, an older release or another tool issued it and may have issued others, so
    /// the record counts as incomplete.
    fn recorded_with_current(&self, holder: &Holder) -> Result<(Vec<Certificate>, bool)> {
        let (mut certificates, mut is_complete) = (Vec::new(), false);
        if self.has(FILE) {
            let text = self.read(FILE)?;
            let path = self.path_of(FILE).display().to_string();
            let damaged =
                || format!("cannot use {path}; restore it from a backup, or move it away to start a new record");
            certificates = Certificate::all_in(text.as_bytes()).with_context(damaged)?;
            is_complete = text.trim_start_matches('\u{feff}').starts_with(COMPLETE.trim_end());
        }
        // An unreadable certificate file is ignored here. The caller either replaces that file, or reads it and reports
        // the error.
        if let Some(present) =
            self.current_certificate(holder).ok().flatten().filter(|present| !certificates.contains(present))
        {
            certificates.push(present);
            is_complete = false;
        }
        Ok((certificates, is_complete))
    }
}
