//! The union of grants, in a form that a check can search in logarithmic time.

use bytes::Bytes;

use super::{Access, Grant};
use crate::KeyRange;

/// Where a span ends, that key excluded.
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

/// Spans of keys in order, of which no two overlap or touch.
#[derive(Debug)]
pub(crate) struct Cover(Vec<(Bytes, End<Bytes>)>);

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

    /// Those that must all hold a key, for this access to it.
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

    /// The end of the span that holds `key`, if one does.
    pub fn end_of(&self, key: &[u8]) -> Option<End<&[u8]>> {
        let position = self.0.partition_point(|(start, _)| &start[..] <= key).checked_sub(1)?;
        Some(self.0[position].1.borrowed()).filter(|end| End::Before(key) < *end)
    }

    /// A range that ends before it starts counts as its start alone.
    pub fn holds(&self, keys: &KeyRange) -> bool {
        let wanted = if keys.end[..] == [0] { End::Never } else { End::Before(&keys.end[..]) };
        self.end_of(&keys.start).is_some_and(|end| wanted <= end)
    }
}
