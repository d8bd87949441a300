//! Who a client is: its password, its token, its certificate. What a user may do is decided by [`kv::Rights`].

pub(crate) mod hashers;
pub(crate) mod lifetimes;
pub(crate) mod pass;
pub(crate) mod refusal_log;
pub(crate) mod token;
mod turn_order;

pub(crate) use crate::passwords;
