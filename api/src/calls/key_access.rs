//! Tells which keys a request needs access to, for the calls that read keys without going through the log.

use kv::{Access, KeyRange, Rights, Store};

use super::authorization::RightsCheck;
use super::locks::queue_keys;
use crate::proto::{CampaignRequest, LeaderRequest, LockRequest, RangeRequest};

/// A request whose keys must be checked against the user's permissions.
pub(crate) trait KeyedRequest {
    /// Returns the kind of access that the request needs, and the keys that it needs it for.
    fn keys(&self) -> (Access, KeyRange);

    /// Returns a check that the user has this access.
    fn rights_check(&self) -> impl RightsCheck + Clone + use<Self> {
        let (access, keys) = self.keys();
        // A request with an empty key passes, because it is refused later with its own error and so reveals nothing.
        move |rights: Rights<'_>, _: &Store| if keys.start.is_empty() { Ok(()) } else { rights.keys(access, &keys) }
    }
}

impl KeyedRequest for RangeRequest {
    fn keys(&self) -> (Access, KeyRange) {
        (Access::Read, KeyRange { start: self.key.clone(), end: self.range_end.clone() })
    }
}

impl KeyedRequest for LeaderRequest {
    fn keys(&self) -> (Access, KeyRange) {
        (Access::Read, queue_keys(&self.name))
    }
}

impl KeyedRequest for LockRequest {
    fn keys(&self) -> (Access, KeyRange) {
        (Access::ReadWrite, queue_keys(&self.name))
    }
}

impl KeyedRequest for CampaignRequest {
    fn keys(&self) -> (Access, KeyRange) {
        (Access::ReadWrite, queue_keys(&self.name))
    }
}
