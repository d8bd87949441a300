//! All the rules on who is a member.

mod change;
pub mod handshake;
mod level;
mod members;

pub use change::{Change, ChangeError, Update};
pub use level::Level;
#[cfg(test)]
pub(crate) use members::tests;
pub use members::{FolderId, InvalidMembers, InvalidPriority, MAX_MEMBERS, Member, Membership, Priority, Role};
