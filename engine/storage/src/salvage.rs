//! Decides whether a damaged data folder may be discarded and refilled from the other members.
//!
//! The decision uses the memberships that can still be read from the folder. It ignores the peer list in the config
//! file, because the cluster may have shrunk since that was written.

use std::io;
use std::sync::Arc;

use protocol::Membership;

use crate::error::if_usable;
use crate::identity::MEMBERSHIP;
use crate::replay::{Record, records};
use crate::{Disk, Snapshots, segment};

/// Returns the memberships in those batches of a segment that still pass their checksums.
fn in_segment(bytes: &[u8]) -> Vec<Arc<Membership>> {
    let mut found = Vec::new();
    for record in segment::salvage(bytes).into_iter().flat_map(|body| records(body).map_while(Result::ok)) {
        if let Record::Entries(_, entries, _) = record {
            found.extend(entries.iter().filter_map(|entry| entry.membership().cloned()));
        }
    }
    found
}

/// Whether the cluster can do without the named member's data, so that its damaged folder may be replaced by an empty
/// one.
///
/// The answer must be yes under the membership in the `members` file and under every later membership found in the log
/// or a snapshot, because any of those may be in force. An I/O error is returned and not skipped, because the unread
/// file may hold the newest membership.
pub fn others_can_replace(disk: &mut (impl Disk + Clone), name: &str) -> io::Result<bool> {
    let saved: Option<Arc<Membership>> = if_usable(MEMBERSHIP.read(disk))?.flatten();
    let mut found = Snapshots::new(disk.clone(), 0).memberships()?;
    for file in disk.list()?.iter().filter(|file| segment::number(file).is_some()) {
        found.extend(in_segment(&disk.read(file)?));
    }
    let Some(since) = saved.as_ref().or(found.iter().max_by_key(|members| members.index())).map(|it| it.index()) else {
        return Ok(false);
    };
    let mut possible = saved.iter().chain(&found).filter(|members| members.index() >= since);
    Ok(possible.all(|members| members.named(name).is_some_and(|own| members.can_spare(own.id))))
}
