//! The folder's record of every certificate that it has issued. A renewal overwrites a holder's file, and the old
//! certificate stays valid, so revoking a name needs this record. It is PEM, after one line of text.

use anyhow::{Context, Result};
use net::Certificate;

use super::folder::{Folder, Holder};
use crate::cli::files::write_whole;

pub const FILE: &str = "issued-certificates.txt";
/// The first line of a record that `init` began.
pub const COMPLETE: &str =
    "Every certificate that this folder's CAs have issued. `epiraft cert revoke` reads this file.\n";
/// The first line of a record in a folder where a release that keeps none has issued certificates.
const PARTIAL: &str =
    "Some of the certificates that this folder's CAs have issued. `epiraft cert revoke` reads this file.\n";

impl Folder {
    /// Adds a certificate, as PEM, to the record. Call it before the certificate is written anywhere else.
    pub fn record(&self, holder: &Holder, certificate: &str) -> Result<()> {
        let (certificates, is_complete) = self.recorded_with_present(holder)?;
        let earlier: String = certificates.iter().map(Certificate::pem).collect();
        let (text, path) =
            ([if is_complete { COMPLETE } else { PARTIAL }, &earlier, certificate].concat(), self.path_of(FILE));
        write_whole(&path, &text).with_context(|| format!("cannot write {}", path.display()))
    }

    /// The known certificates of a holder, latest first, and whether those are all that it has had.
    pub fn issued_to(&self, holder: &Holder) -> Result<(Vec<Certificate>, bool)> {
        let ((all, is_complete), present) = (self.recorded_with_present(holder)?, self.present(holder)?);
        let is_holders = |certificate: &Certificate| {
            let has_kind = certificate.serves_and_dials() == matches!(holder, Holder::Member(_));
            (has_kind && certificate.common_name == holder.name()) || Some(certificate) == present.as_ref()
        };
        Ok((all.into_iter().rev().filter(is_holders).collect(), is_complete))
    }

    /// The record, and whether it is complete. If the holder's present certificate is not in it, then something else
    /// has issued that one, and perhaps others before it.
    fn recorded_with_present(&self, holder: &Holder) -> Result<(Vec<Certificate>, bool)> {
        let (mut certificates, mut is_complete) = (Vec::new(), false);
        if self.has(FILE) {
            let text = self.read(FILE)?;
            let damaged = || format!("cannot use {}; restore it, or move it away", self.path_of(FILE).display());
            certificates = Certificate::all_in(text.as_bytes()).with_context(damaged)?;
            is_complete = text.trim_start_matches('\u{feff}').starts_with(COMPLETE.trim_end());
        }
        // A file that cannot be read is about to be replaced, or is reported by whoever needs it.
        if let Some(present) = self.present(holder).ok().flatten().filter(|present| !certificates.contains(present)) {
            certificates.push(present);
            is_complete = false;
        }
        Ok((certificates, is_complete))
    }
}
