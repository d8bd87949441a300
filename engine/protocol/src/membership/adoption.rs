//! What a member does when it learns of a committed membership, from its log or from a peer's handshake.

use std::sync::Arc;

use super::{Level, LocalMember, Member, Membership};
use crate::{EntryIdentity, MemberId};

/// What a member must do with a committed membership that it has learnt of.
pub(crate) enum Adoption {
    /// This member already has the same membership, or a later one.
    AlreadyKnown,
    /// The membership has a higher feature level than this binary supports, so this member must stop.
    Unsupported(Level),
    /// The membership does not list this member, but it may be from before this member was added.
    NotListed,
    /// The membership removes this member, or gives it another id. The member saves it, and then stops or starts again.
    RemovedOrRenumbered(Arc<Membership>),
    /// The membership replaces this member's committed one.
    Adopted,
}

/// The memberships that a member already knows, against which it judges a new one.
pub(crate) struct KnownMemberships<'a> {
    pub me: MemberId,
    pub own: &'a LocalMember,
    /// The membership in force, which may not be committed yet.
    pub newest: &'a Membership,
    /// The newest membership that is known to be committed. It is ahead of the log on a member that is catching up.
    pub committed: &'a Membership,
}

impl KnownMemberships<'_> {
    /// Whether a peer's committed membership, `next`, contradicts what this member has committed, and so belongs to
    /// another cluster incarnation. `next` must be later than this member's committed membership. `last_committed` is
    /// the last committed entry of this member's log, and `in_force` is the log's membership at that entry.
    pub fn is_foreign(&self, next: &Membership, last_committed: EntryIdentity, in_force: &Membership) -> bool {
        let committed = self.committed;
        if let Some((incarnation, theirs)) = self.newest.valid_incarnation(committed).zip(next.incarnation()) {
            let is_missing_from_log = in_force.index() < next.index() && next.index() <= last_committed.position.index;
            // This member's committed membership may be ahead of its log, and `next` must agree with that entry too.
            let ahead = committed
                .position()
                .map(|position| EntryIdentity { position, nonce: committed.term_nonces.nonce(position.term) });
            let contradicts = ahead.into_iter().chain([last_committed]).any(|identity| next.contradicts(identity));
            return incarnation != theirs || is_missing_from_log || contradicts;
        }
        // One of the two memberships is at feature level 1, and has no incarnation id. `next` then counts as foreign
        // only if the two share no data folder, and `next` also does something that hardly ever happens within one
        // incarnation: it gives this member's vote to another folder, or it lowers the feature level or the next member
        // id.
        let is_registered =
            |member: &Member| member.folder.is_some_and(|folder| committed.is_registered(member.id, folder));
        let replaced = committed.is_registered(self.me, self.own.folder) && next.counts_in_majority(self.me);
        let falls = next.level() < committed.level() || next.next_id() < committed.next_id();
        committed.is_founded() && !next.members().iter().any(is_registered) && (replaced || falls)
    }

    /// Decides what to do with `next`, a committed membership of this member's own cluster incarnation.
    pub fn decide_adoption(&self, next: &Arc<Membership>) -> Adoption {
        let Self { me, own, newest, committed } = *self;
        // Release 0.1.0 drops the feature level from a membership that it saves, so a later membership with a lower
        // level has come through a peer of that release. Ignore that copy: a peer of a later release will send the same
        // membership with its level.
        if !next.is_after(committed) || next.level() < committed.level() {
            return Adoption::AlreadyKnown;
        }
        if next.level() > own.supported {
            return Adoption::Unsupported(next.level());
        }
        let [in_committed, in_newest] = [committed, newest].map(|members| members.is_registered(me, own.folder));
        let is_registered = in_committed || in_newest;
        // A new member can be sent an old membership in which its name belongs to a member that was removed later. The
        // address tells the two apart.
        let was_listed =
            committed.is_founded() && committed.member(me).is_some_and(|member| member.address == own.address);
        match next.named(&own.name) {
            Some(member) if member.id == me => Adoption::Adopted,
            // `next` is from before this member joined: the log registers this member's folder in a later entry, which
            // is not yet known to be committed.
            _ if in_newest && !in_committed && !was_listed && newest.is_after(next) => Adoption::AlreadyKnown,
            // This member was removed, and a new member has taken its name. The new member is left out of the
            // membership that is saved, because this member would otherwise take the new member's id for its own at its
            // next start.
            Some(replacement) if is_registered => {
                let members = next.members().iter().filter(|member| member.id != replacement.id).cloned().collect();
                Adoption::RemovedOrRenumbered(Arc::new(Membership { members, ..(**next).clone() }))
            }
            None if !is_registered && !was_listed => Adoption::NotListed,
            _ => Adoption::RemovedOrRenumbered(next.clone()),
        }
    }
}
