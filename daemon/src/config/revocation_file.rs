//! The certificate revocation lists that were read from one file.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use net::RevocationList;

/// The revocation lists in one file, and that file's path.
#[derive(Clone)]
pub struct RevocationFile {
    pub path: PathBuf,
    pub(super) lists: Vec<Arc<RevocationList>>,
}

impl RevocationFile {
    pub(super) fn new(path: &Path, lists: Vec<RevocationList>) -> Self {
        Self { path: path.to_owned(), lists: lists.into_iter().map(Arc::new).collect() }
    }

    /// Returns how many distinct certificates the lists revoke.
    pub fn count(&self) -> usize {
        let serial_numbers = self.lists.iter().flat_map(|list| list.revoked.keys());
        serial_numbers.collect::<std::collections::BTreeSet<_>>().len()
    }

    /// Returns a warning if one of the lists is past its `nextUpdate` time, by which its CA meant to replace it.
    pub fn staleness(&self) -> Option<String> {
        let due = self.lists.iter().filter_map(|list| list.next_update).min().filter(|due| *due < SystemTime::now())?;
        let (path, due) = (self.path.display(), humantime::format_rfc3339_seconds(due));
        Some(format!(
            "the revocation list in {path} is out of date since {due}; it still applies, but get a new one from its \
             CA"
        ))
    }
}
