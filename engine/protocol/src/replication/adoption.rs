//! What a newer committed membership means for this member.

use std::sync::Arc;

use super::Log;
use crate::machines::View;
use crate::{Anchor, Level, Member, Membership};

pub(super) enum Meaning {
    /// This member already has the same membership, or a later one.
    Nothing,
    /// Its feature level is higher than this binary supports.
    Unsupported(Level),
    /// It lacks this member, but may be from before this member was added.
    NotListed,
    /// The host stops a member that this leaves out, and restarts one that it gives another id, once it is saved.
    Ends(Arc<Membership>),
    Adopted,
}

/// Whether a peer's committed membership, which is later than this member's `own`, does not follow from what it has
/// committed.
pub(super) fn is_foreign(next: &Membership, own: &Membership, log: &Log, view: &View) -> bool {
    if let Some((incarnation, theirs)) = view.membership.incarnation_given(own).zip(next.incarnation()) {
        let skipped = log.membership_at(log.commit()).index() < next.index() && next.index() <= log.commit();
        // `own` may be ahead of the log. Its entry is committed all the same, so `next` must agree with it.
        let ahead = own.position().map(|position| Anchor { position, nonce: own.lineage.nonce(position.term) });
        let contradicts = ahead.into_iter().chain([log.committed()]).any(|anchor| next.contradicts(anchor));
        return incarnation != theirs || skipped || contradicts;
    }
    // One of the two has no history id. `next` is then foreign only if it shares no data folder with `own`, and also
    // does what a single history hardly ever does: it gives this member's vote to another folder, or it lowers the
    // feature level or the next member id.
    let knows = |member: &Member| member.folder.is_some_and(|folder| own.knows(member.id, folder));
    let replaced = own.knows(view.me, view.own.folder) && next.counts(view.me);
    let falls = next.level() < own.level() || next.next_id() < own.next_id();
    own.is_founded() && !next.members().iter().any(knows) && (replaced || falls)
}

/// `own` is this member's committed membership.
pub(super) fn meaning(next: &Arc<Membership>, own: &Membership, view: &View) -> Meaning {
    // Release 0.1.0 drops the level from a membership that it saves, so a later membership with a lower level has come
    // through such a peer. It is ignored, as a peer of a later release will show it with its level.
    if !next.is_after(own) || next.level() < own.level() {
        return Meaning::Nothing;
    }
    if next.level() > view.own.supported {
        return Meaning::Unsupported(next.level());
    }
    let [in_committed, in_newest] = [own, &view.membership].map(|members| members.knows(view.me, view.own.folder));
    let on_record = in_committed || in_newest;
    // A newcomer can be shown an old committed membership, in which its name is that of a member that has since been
    // removed.
    let was_listed = own.is_founded() && own.member(view.me).is_some_and(|member| member.address == view.own.address);
    match next.named(&view.own.name) {
        Some(member) if member.id == view.me => Meaning::Adopted,
        // `next` is from before this member joined: the log records this member's folder in a later entry, which is not
        // yet known to be committed.
        _ if in_newest && !in_committed && !was_listed && view.membership.is_after(next) => Meaning::Nothing,
        // This member was removed, and a new one has taken its name. The new one's row is left out of what is saved, or
        // this member would take that row for its own at its next start.
        Some(heir) if on_record => {
            let members = next.members().iter().filter(|member| member.id != heir.id).cloned().collect();
            Meaning::Ends(Arc::new(Membership { members, ..(**next).clone() }))
        }
        None if !on_record && !was_listed => Meaning::NotListed,
        _ => Meaning::Ends(next.clone()),
    }
}
