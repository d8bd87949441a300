//! What the actors share with each other and with clients.

pub mod directory;
pub mod feed;
pub mod health;
pub mod mailboxes;
pub mod process;
pub mod responder;
pub mod room;
pub mod state;
pub mod warnings;
