//! Merges a user's grants into sorted spans of keys, so that a permission check takes logarithmic time.

use bytes::Bytes;

use super::{Access, Grant};
use crate::KeyRange;

/// The exclusive upper bound of a span of keys.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum End<Key> {
    Before(Key),
    Never,
}

impl End<Bytes> {
    fn borrowed(&self) -> End<&[u8]> {
        match self {
            Self::Before(key) => End::Before(key),
            Self::Never => End::Never,
        }
    }
}

/// The keys that a user may access in one way (read or write), as sorted spans. No two spans overlap or touch.
#[derive(Debug)]
pub(crate) struct Cover(Vec<(Bytes, End<Bytes>)>);

/// The keys that a user may read, and the keys that the user may write.
#[derive(Debug)]
pub(super) struct Covers {
    read: Cover,
    write: Cover,
}

impl Covers {
    pub fn of<'a>(grants: impl Iterator<Item = &'a Grant> + Clone) -> Self {
        let all_but = |other| Cover::of(grants.clone().filter(|grant| grant.access != other).map(|grant| &grant.keys));
        Self { read: all_but(Access::Write), write: all_but(Access::Read) }
    }

    /// Returns the sets of keys that must each contain a key for `access` to that key to be allowed: the readable keys,
    /// the writable keys, or both.
    pub fn needed_for(&self, access: Access) -> impl Iterator<Item = &Cover> {
        let covers = [(&self.read, Access::Write), (&self.write, Access::Read)];
        covers.into_iter().filter(move |&(_, other)| access != other).map(|(cover, _)| cover)
    }
}

impl Cover {
    fn of<'a>(ranges: impl Iterator<Item = &'a KeyRange>) -> Self {
        let span = |keys: &KeyRange| match keys.end[..] {
            [] => (keys.start.clone(), End::Before([&keys.start[..], &[0]].concat().into())),
            [0] => (keys.start.clone(), End::Never),
            _ => (keys.start.clone(), End::Before(keys.end.clone())),
        };
        let mut spans: Vec<_> = ranges.filter(|keys| !keys.is_empty()).map(span).collect();
        spans.sort();
        spans.dedup_by(|next, kept| {
            let joins = End::Before(&next.0[..]) <= kept.1.borrowed();
            if joins && next.1 > kept.1 {
                kept.1 = next.1.clone();
            }
            joins
        });
        Self(spans)
    }

    /// Returns the end of the span that contains `key`, or `None` if no span contains it.
    pub fn end_of(&self, key: &[u8]) -> Option<End<&[u8]>> {
        let position = self.0.partition_point(|(start, _)| &start[..] <= key).checked_sub(1)?;
        Some(self.0[position].1.borrowed()).filter(|end| End::Before(key) < *end)
    }

    /// Whether every key of the range is covered. A range that ends before it starts is treated as its start key alone.
    pub fn holds(&self, keys: &KeyRange) -> bool {
        let wanted = if keys.end[..] == [0] { End::Never } else { End::Before(&keys.end[..]) };
        self.end_of(&keys.start).is_some_and(|end| wanted <= end)
    }
}
