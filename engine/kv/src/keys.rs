//! Ranges of keys, in etcd's notation.

use std::ops::{Bound, RangeBounds};

use bytes::Bytes;

/// The keys from `start` up to but not including `end`.
/// An empty `end` means `start` alone, and a single zero byte means no upper limit.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct KeyRange {
    pub start: Bytes,
    pub end: Bytes,
}

const NO_LIMIT: &[u8] = &[0];

pub(crate) type Bounds<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);

impl KeyRange {
    pub fn single(key: Bytes) -> Self {
        Self { start: key, end: Bytes::new() }
    }

    /// Returns the range of all keys from `start` on.
    pub fn onward(start: Bytes) -> Self {
        // The API refuses an empty start key, so use the least valid key, which is one zero byte.
        let start = if start.is_empty() { Bytes::from_static(&[0]) } else { start };
        Self { start, end: Bytes::from_static(NO_LIMIT) }
    }

    /// Returns the range of all keys that begin with `prefix`.
    pub fn prefix(prefix: Bytes) -> Self {
        let Some(last) = prefix.iter().rposition(|&byte| byte < u8::MAX) else {
            return Self::onward(prefix);
        };
        let mut end = prefix[..=last].to_vec();
        end[last] += 1;
        Self { start: prefix, end: end.into() }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        self.bounds().is_some_and(|bounds| RangeBounds::<[u8]>::contains(&bounds, key))
    }

    /// Whether the range can contain no key, because its end is not after its start.
    pub fn is_empty(&self) -> bool {
        self.bounds().is_none()
    }

    /// Converts the range to standard bounds. It returns `None` if the range [is empty](Self::is_empty).
    pub(crate) fn bounds(&self) -> Option<Bounds<'_>> {
        let start = &self.start[..];
        let end = match &self.end[..] {
            [] => Bound::Included(start),
            NO_LIMIT => Bound::Unbounded,
            end if end > start => Bound::Excluded(end),
            _ => return None,
        };
        Some((Bound::Included(start), end))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_ends_after_its_last_byte_that_can_grow() {
        let end = |prefix| KeyRange::prefix(Bytes::from_static(prefix)).end;
        assert_eq!(end(b"ab"), &b"ac"[..]);
        assert_eq!(end(b"a\xff"), &b"b"[..]);
        assert_eq!(end(b"\xff\xff"), NO_LIMIT);
        assert_eq!(KeyRange::prefix(Bytes::new()).start, &[0][..]);
    }
}
