//! Certificates, keys and revocation lists: issuing them, reading them, and the TLS settings that check them.
//!
//! The peer port uses [`credentials::Credentials`], and the client and metrics ports use [`port::Port`]. Both check the
//! other side with a [`verifier::Verifier`]. Nothing in this module opens a socket.

pub(crate) mod authority;
pub(crate) mod certificate;
mod chain;
pub(crate) mod credentials;
pub(crate) mod error;
pub(crate) mod explain;
mod fields;
pub(crate) mod identity;
pub(crate) mod member_names;
pub(crate) mod pem_file;
pub(crate) mod port;
pub(crate) mod provider;
pub(crate) mod revocation;
mod signed;
mod usage;
pub(crate) mod verifier;
