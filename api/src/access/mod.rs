//! Authentication: finds out which user a client is, from its password, token or certificate. [`kv::Rights`] decides
//! what that user may do.

pub(crate) mod credential;
pub(crate) mod hashers;
pub(crate) mod lifetimes;
pub(crate) mod refusal_log;
pub(crate) mod token;
mod turn_order;
