//! Checks etcd's requests and translates them into the store's types. Each request is destructured field by field, so
//! that the compiler reports a field that is added to its message.

use std::ops::RangeInclusive;

use bytes::Bytes;
use kv::{KeyRange, Order, Query, Revision, SortBy};

use crate::errors::Error;
use crate::proto::range_request::{SortOrder, SortTarget};
use crate::proto::{DeleteRangeRequest, KeyValue, PutRequest, RangeRequest};

pub(crate) fn put(request: PutRequest) -> Result<kv::Put, Error> {
    let PutRequest { key, value, lease, prev_kv, ignore_value, ignore_lease } = request;
    require(!key.is_empty(), Error::EmptyKey)?;
    require(!ignore_value || value.is_empty(), Error::ValueProvided)?;
    require(!ignore_lease || lease == 0, Error::LeaseProvided)?;
    Ok(kv::Put { key, value, lease, want_previous: prev_kv, keep_value: ignore_value, keep_lease: ignore_lease })
}

pub(crate) fn delete(request: DeleteRangeRequest) -> Result<kv::Delete, Error> {
    let DeleteRangeRequest { key, range_end, prev_kv } = request;
    Ok(kv::Delete { keys: key_range(key, range_end)?, want_previous: prev_kv })
}

pub(crate) fn query(request: RangeRequest) -> Result<Query, Error> {
    let RangeRequest {
        key,
        range_end,
        limit,
        revision,
        sort_order,
        sort_target,
        // The caller handles this field, by deciding whether to wait for a read barrier.
        serializable: _,
        keys_only,
        count_only,
        min_mod_revision,
        max_mod_revision,
        min_create_revision,
        max_create_revision,
    } = request;
    Ok(Query {
        keys: key_range(key, range_end)?,
        revision: (revision > 0).then_some(revision),
        limit: usize::try_from(limit).ok().filter(|&limit| limit > 0),
        sort_by: match SortTarget::try_from(sort_target).map_err(|_| Error::InvalidSort)? {
            SortTarget::Key => SortBy::Key,
            SortTarget::Version => SortBy::Version,
            SortTarget::Create => SortBy::CreateRevision,
            SortTarget::Mod => SortBy::ModRevision,
            SortTarget::Value => SortBy::Value,
        },
        order: match SortOrder::try_from(sort_order).map_err(|_| Error::InvalidSort)? {
            SortOrder::None => None,
            SortOrder::Ascend => Some(Order::Ascending),
            SortOrder::Descend => Some(Order::Descending),
        },
        keys_only,
        count_only,
        mod_revisions: between(min_mod_revision, max_mod_revision),
        create_revisions: between(min_create_revision, max_create_revision),
    })
}

impl From<kv::KeyValue> for KeyValue {
    fn from(kv::KeyValue { key, value, create_revision, mod_revision, version, lease }: kv::KeyValue) -> Self {
        Self { key, value, create_revision, mod_revision, version, lease }
    }
}

pub(crate) fn require(condition: bool, otherwise: Error) -> Result<(), Error> {
    if condition { Ok(()) } else { Err(otherwise) }
}

pub(crate) fn key_range(start: Bytes, end: Bytes) -> Result<KeyRange, Error> {
    require(!start.is_empty(), Error::EmptyKey)?;
    Ok(KeyRange { start, end })
}

/// Returns the revisions from `least` to `most`. A bound of zero means that there is no limit on that side.
fn between(least: Revision, most: Revision) -> RangeInclusive<Revision> {
    let or_open = |revision, open| if revision == 0 { open } else { revision };
    or_open(least, Revision::MIN)..=or_open(most, Revision::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_put_is_refused_for_its_own_reason() {
        let good = || PutRequest { key: "k".into(), value: "v".into(), ..PutRequest::default() };
        assert_eq!(put(good()), Ok(kv::Put { key: "k".into(), value: "v".into(), ..kv::Put::default() }));
        assert_eq!(put(PutRequest { key: Bytes::new(), ..good() }), Err(Error::EmptyKey));
        assert_eq!(put(PutRequest { ignore_value: true, ..good() }), Err(Error::ValueProvided));
        assert_eq!(put(PutRequest { ignore_lease: true, lease: 1, ..good() }), Err(Error::LeaseProvided));
    }

    #[test]
    fn an_unknown_sort_is_refused() {
        let request = RangeRequest { key: "k".into(), sort_target: 9, ..RangeRequest::default() };
        assert_eq!(query(request).err(), Some(Error::InvalidSort));
    }

    #[test]
    fn a_negative_limit_or_revision_means_none() {
        let query =
            query(RangeRequest { key: "k".into(), limit: -1, revision: -1, ..RangeRequest::default() }).unwrap();
        assert_eq!((query.limit, query.revision), (None, None));
    }
}
