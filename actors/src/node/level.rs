//! The refusal of a call that needs a higher feature level than the cluster has.

use std::fmt;

use protocol::{Level, MemberId, Membership};

use crate::shared::directory::Directory;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub struct LevelTooLow {
    needed: Level,
    present: Level,
    /// The members that offer less, with their releases.
    behind: Vec<String>,
    /// Those that this member has no link to. They may have gone back to an older release.
    unheard: Vec<String>,
}

impl fmt::Display for LevelTooLow {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { needed, present, behind, unheard } = self;
        write!(formatter, "this needs feature level {needed}, and the cluster is at {present}")?;
        if !behind.is_empty() {
            write!(formatter, "; upgrade, or lift `max_feature_level` on: {}", behind.join(", "))?;
        }
        if !unheard.is_empty() {
            write!(formatter, "; start or remove: {}", unheard.join(", "))?;
        }
        if behind.is_empty() && unheard.is_empty() {
            formatter.write_str("; every member offers it, and it rises once all have caught up with a leader")?;
        }
        Ok(())
    }
}

pub fn require(needed: Level, me: MemberId, members: &Membership, directory: &Directory) -> Result<(), LevelTooLow> {
    if members.level() >= needed {
        return Ok(());
    }
    let (mut behind, mut unheard) = (Vec::new(), Vec::new());
    for member in members.members() {
        match directory.release(member.id) {
            Some(release) if release.offered < needed => behind.push(format!("{} ({})", member.name, release.name)),
            Some(_) if member.id == me || directory.is_linked(member.id) => {}
            _ => unheard.push(member.name.clone()),
        }
    }
    Err(LevelTooLow { needed, present: members.level(), behind, unheard })
}
