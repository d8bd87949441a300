//! Logs the changes to users, roles and the membership as this member applies them. Every member logs every change.

use std::sync::Arc;

use kv::{Command, Outcome, Principal};
use protocol::{Body, Entry, Index, Member, Membership, Role};

/// Writes a log line for each applied entry that changes auth or the membership.
#[derive(Clone)]
pub struct ChangeLog {
    /// The newest membership that has been logged, or else the membership that this member had when it started.
    members: Arc<Membership>,
}

impl ChangeLog {
    pub fn new(members: Arc<Membership>) -> Self {
        Self { members }
    }

    pub fn on_applied(&mut self, index: Index, entry: &Entry, outcome: Option<&Outcome>) {
        if let Some(members) = entry.membership() {
            self.on_membership(members);
        } else if let (Body::Command(_, _, command), Some(outcome)) = (&entry.body, outcome)
            && Command::is_auth_change(command)
            && let Ok((Command::Auth(change), principal)) = Command::decode_with_principal(command)
        {
            let (entry, user) = (index.0, name_of(&principal));
            match &outcome.result {
                Ok(_) => tracing::info!(entry, user, "changed auth: {change:?}"),
                Err(refusal) => tracing::info!(entry, user, "refused a change of auth, because {refusal}: {change:?}"),
            }
        }
    }

    /// Logs what a peer's snapshot has changed. `before` and `after` are the auth revisions of the old and the new
    /// store. A snapshot holds only the result of the auth changes, so the individual changes cannot be logged.
    pub fn on_restored(&mut self, [before, after]: [u64; 2], members: &Arc<Membership>) {
        if before != after {
            tracing::info!(
                "changed auth: a peer's snapshot moved the users and roles from auth revision {before} to {after}. \
                 The other members have logged the individual changes"
            );
        }
        self.on_membership(members);
    }

    fn on_membership(&mut self, members: &Arc<Membership>) {
        if members.index() > self.members.index() {
            for difference in differences(&self.members, members) {
                tracing::info!(entry = members.index().0, "changed the membership: {difference}");
            }
            self.members = members.clone();
        }
    }
}

/// The name of the user who made a request, or `None` while auth is off.
fn name_of(principal: &Principal) -> Option<&str> {
    principal.user().map(|name| &**name)
}

fn describe(member: &Member) -> String {
    let role = match member.role {
        Role::Voter => "voter",
        Role::Learner => "learner",
        Role::Joining => "joining member",
    };
    let zone = member.zone.as_ref().map(|zone| format!(" in zone {zone:?}")).unwrap_or_default();
    format!("a {role} at {}{zone} with priority {}", member.address, member.priority)
}

/// Describes each difference between two memberships, as a phrase for the log.
fn differences(before: &Membership, after: &Membership) -> Vec<String> {
    // Until a member has applied a membership, it has only the peer list of its config file. That list was never in the
    // log, so a difference from it is not a change.
    if !before.is_founded() {
        let names = Vec::from_iter(after.members().iter().map(|member| member.name.as_str()));
        return vec![format!("the members are {}", names.join(", "))];
    }
    let removed = before.members().iter().filter(|old| after.member(old.id).is_none());
    let mut lines = Vec::from_iter(removed.map(|old| format!("removed {}", old.name)));
    for new in after.members() {
        let (name, now) = (&new.name, describe(new));
        lines.extend(match before.member(new.id) {
            None => Some(format!("added {name}, {now}")),
            Some(old) if describe(old) != now => Some(format!("{name} was {}, and is now {now}", describe(old))),
            Some(old) if old.folder == new.folder => None,
            Some(_) if new.folder.is_some() => Some(format!("the data folder of {name} is registered")),
            Some(_) => {
                Some(format!("the data folder of {name} is no longer registered, so {name} cannot vote for now"))
            }
        });
    }
    lines
}
