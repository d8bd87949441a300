//! What the actors write and clients read.

pub mod feed;
pub mod health;
