//! The keys that a request reads without going through the log.

use kv::{Access, KeyRange, Rights, Store};

use super::authorization::RightsCheck;
use super::locks::queue_keys;
use crate::proto::{CampaignRequest, LeaderRequest, LockRequest, RangeRequest};

pub(crate) trait NamesKeys {
    fn keys(&self) -> (Access, KeyRange);

    fn need(&self) -> impl RightsCheck + Clone + use<Self> {
        let (access, keys) = self.keys();
        // An empty key is refused as such, and shows nothing.
        move |rights: Rights<'_>, _: &Store| if keys.start.is_empty() { Ok(()) } else { rights.keys(access, &keys) }
    }
}

impl NamesKeys for RangeRequest {
    fn keys(&self) -> (Access, KeyRange) {
        (Access::Read, KeyRange { start: self.key.clone(), end: self.range_end.clone() })
    }
}

impl NamesKeys for LeaderRequest {
    fn keys(&self) -> (Access, KeyRange) {
        (Access::Read, queue_keys(&self.name))
    }
}

impl NamesKeys for LockRequest {
    fn keys(&self) -> (Access, KeyRange) {
        (Access::ReadWrite, queue_keys(&self.name))
    }
}

impl NamesKeys for CampaignRequest {
    fn keys(&self) -> (Access, KeyRange) {
        (Access::ReadWrite, queue_keys(&self.name))
    }
}
