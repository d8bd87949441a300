//! All the rules on who is a member. They are plain functions and values; the machines call them, and the host does
//! the I/O. `docs/internals/identity.md` explains why the rules are needed.
//!
//! | module | rules |
//! |---|---|
//! | `members` | the list of members, their roles and data folder ids, and what makes a majority |
//! | `local` | what a member knows about itself, and when it may campaign |
//! | `founding` | who may found a cluster, and whose votes count |
//! | `change` | the changes that an operator can ask for, and which of them are valid |
//! | `queue` | how the leader makes changes one at a time, and registers data folders |
//! | `level`, `offers` | the feature levels, and when the leader raises the level |
//! | `adoption` | what a member does with a newer committed membership |
//! | `stop` | why a member stops by itself |
//! | `handshake` | whether two members may keep a link to each other |

pub(crate) mod adoption;
mod change;
mod founding;
pub mod handshake;
mod level;
mod local;
mod members;
pub(crate) mod offers;
pub(crate) mod queue;
mod stop;

pub use change::{Change, ChangeError, Update};
pub use founding::{Founding, Origin};
pub use level::Level;
pub use local::{LocalMember, Offer, Registration};
#[cfg(test)]
pub(crate) use members::tests;
pub use members::{FolderId, InvalidMembers, InvalidPriority, MAX_MEMBERS, Member, Membership, Priority, Role};
pub use stop::StopReason;

use crate::{Index, MemberId, Settings, Time};

/// What the rules for changing the membership need to know about the leader that applies them.
#[derive(Clone, Copy)]
pub(crate) struct LeaderState<'a> {
    pub now: Time,
    pub me: MemberId,
    pub settings: &'a Settings,
    /// The newest membership in the leader's log.
    pub membership: &'a Membership,
    pub commit: Index,
}
