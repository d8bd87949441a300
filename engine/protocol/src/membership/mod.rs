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
//!
//! | question | where it is decided |
//! |---|---|
//! | May a member be added or removed? | `Change::applied_to` in `change` checks the request. `MembershipChanges::decide` in `queue` then checks that enough voters are up, if the change affects who votes. |
//! | When has a new member caught up? | The follower decides, in `Follower::on_append` in `replication/follower.rs`. It then sends the leader a [`Registration`]. |
//! | When is a joining member promoted to a voter? | After that message, in `queue`: `register_new_folders` registers its data folder, and `next_registration_change` promotes it. |
//! | When is a learner promoted? | Only when an operator asks, in `Change::applied_to`. |
//! | Whose vote counts? | `Membership::counts_in_majority` in `members`, and `Membership::elects` in `founding`. |
//! | When does a voter lose its vote? | When `queue` unregisters its data folder: in `next_registration_change` if it has a new folder, and in `unregister_next_regressed` if Commit has found that it lost entries. |
//! | When does it regain its vote? | When it has caught up and sent a [`Registration`], in `register_new_folders`. |
//! | When does a removed member stop? | When it learns of the committed membership that removes it, in `adoption`. |

pub(crate) mod adoption;
mod capacity;
mod change;
mod founding;
pub mod handshake;
mod level;
mod local;
mod members;
pub(crate) mod offers;
pub(crate) mod queue;
mod stop;

pub use capacity::Capacity;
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
