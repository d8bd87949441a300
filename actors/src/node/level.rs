//! The refusal of a call that needs a higher feature level than the cluster has.

use std::fmt;

use protocol::{Level, MemberId, Membership};

use crate::shared::directory::Directory;

/// The error for a call that needs a higher feature level than the cluster has. It names the members that keep the
/// level down.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub struct LevelTooLow {
    needed: Level,
    present: Level,
    /// The members that offer a lower level than is needed, each with its release.
    behind: Vec<String>,
    /// The members that this member has no link to. They may have been downgraded since they were last seen.
    unlinked: Vec<String>,
}

impl fmt::Display for LevelTooLow {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { needed, present, behind, unlinked } = self;
        write!(formatter, "this needs feature level {needed}, but the cluster is at level {present}")?;
        if !behind.is_empty() {
            write!(formatter, "; upgrade these members, or raise their `max_feature_level`: {}", behind.join(", "))?;
        }
        if !unlinked.is_empty() {
            write!(formatter, "; start or remove these unreachable members: {}", unlinked.join(", "))?;
        }
        if behind.is_empty() && unlinked.is_empty() {
            formatter.write_str("; the level will rise once all members have caught up with a leader, so try again")?;
        }
        Ok(())
    }
}

/// Succeeds if the cluster has reached the feature level `needed`.
pub fn require(needed: Level, me: MemberId, members: &Membership, directory: &Directory) -> Result<(), LevelTooLow> {
    if members.level() >= needed {
        return Ok(());
    }
    let (mut behind, mut unlinked) = (Vec::new(), Vec::new());
    for member in members.members() {
        match directory.release(member.id) {
            Some(release) if release.offered < needed => behind.push(format!("{} ({})", member.name, release.name)),
            Some(_) if member.id == me || directory.is_linked(member.id) => {}
            _ => unlinked.push(member.name.clone()),
        }
    }
    Err(LevelTooLow { needed, present: members.level(), behind, unlinked })
}
