//! What a newer committed configuration means for this member.

use std::sync::Arc;

use crate::member::View;
use crate::{Configuration, Level};

pub(super) enum Meaning {
    /// It is old news, or of another history.
    Nothing,
    /// It is beyond this binary.
    Unsupported(Level),
    /// It lacks this member, but may be from before this member was added.
    NotListed,
    /// The host stops a member that this leaves out, and restarts one that it gives another id, once it is saved.
    Ends(Arc<Configuration>),
    Adopted,
}

/// `own` is this member's roster, and `address` its own in its peer list.
pub(super) fn meaning(next: &Arc<Configuration>, own: &Configuration, view: &View, address: &str) -> Meaning {
    let history = view.configuration.history_given(own);
    if !next.is_after(own) || history.zip(next.history()).is_some_and(|(own, theirs)| own != theirs) {
        return Meaning::Nothing;
    }
    if next.level() > view.own.supported {
        return Meaning::Unsupported(next.level());
    }
    let on_record = [own, &view.configuration].iter().any(|members| members.knows(view.me, view.own.incarnation));
    // A newcomer can be shown an old roster, in which its name is that of a member that has since been removed.
    let was_listed = own.is_founded() && own.member(view.me).is_some_and(|member| member.address == address);
    match next.named(&view.own.name) {
        Some(member) if member.id == view.me => Meaning::Adopted,
        // Its name has gone to another member, whose row must not be there for it to take at its next start.
        Some(heir) if on_record => {
            let members = next.members().iter().filter(|member| member.id != heir.id).cloned().collect();
            Meaning::Ends(Arc::new(Configuration { members, ..(**next).clone() }))
        }
        None if !on_record && !was_listed => Meaning::NotListed,
        _ => Meaning::Ends(next.clone()),
    }
}
