//! An interval tree, which finds the key ranges that hold a given key. It is a treap ordered by the start of each
//! range, and each node stores the furthest end in its subtree.

use bytes::Bytes;
use kv::KeyRange;

/// Identifies a range in the tree: its start, and a number that distinguishes ranges with the same start.
pub(super) type IntervalId = (Bytes, u64);

/// The exclusive end of a range. `Open` means no upper limit, and sorts after every other end.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum End {
    Before(Bytes),
    Open,
}

impl End {
    /// Whether `key` comes before this end.
    fn is_past(&self, key: &[u8]) -> bool {
        !matches!(self, Self::Before(end) if end[..] <= *key)
    }
}

struct Node<T> {
    id: IntervalId,
    end: End,
    /// The greatest `end` in this node's subtree.
    furthest: End,
    /// A random number that is at least as high as the priority of every descendant. This heap order keeps the tree
    /// shallow.
    priority: u32,
    value: T,
    left: Intervals<T>,
    right: Intervals<T>,
}

/// A set of key ranges, each with a value.
pub(super) struct Intervals<T>(Option<Box<Node<T>>>);

impl<T> Default for Intervals<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> Node<T> {
    fn with_furthest_updated(mut self: Box<Self>) -> Intervals<T> {
        let below = [&self.left, &self.right].into_iter().flat_map(|child| &child.0).map(|child| &child.furthest);
        self.furthest = below.fold(&self.end, Ord::max).clone();
        Intervals(Some(self))
    }
}

impl<T> Intervals<T> {
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn insert(&mut self, keys: &KeyRange, number: u64, value: T) -> IntervalId {
        let end = match &keys.end[..] {
            [] => End::Before([&keys.start[..], &[0]].concat().into()),
            [0] => End::Open,
            _ => End::Before(keys.end.clone()),
        };
        let (id, (left, right)) = ((keys.start.clone(), number), Default::default());
        let node = Node { id: id.clone(), furthest: end.clone(), end, priority: rand::random(), value, left, right };
        let (lower, upper) = std::mem::take(self).split(&id);
        *self = lower.join(Self(Some(Box::new(node)))).join(upper);
        id
    }

    pub fn remove(&mut self, id: &IntervalId) {
        let (lower, rest) = std::mem::take(self).split(id);
        *self = lower.join(rest.split(&(id.0.clone(), id.1 + 1)).1);
    }

    /// Removes the ranges that hold `key`, or all ranges if `key` is `None`, and passes their values to `taken`.
    /// Returns whether it removed any.
    pub fn take(&mut self, key: Option<&[u8]>, taken: &mut impl FnMut(T)) -> bool {
        let Some(mut node) = self.0.take_if(|node| key.is_none_or(|key| node.furthest.is_past(key))) else {
            return false;
        };
        let has_started = key.is_none_or(|key| node.id.0[..] <= *key);
        let changed = node.left.take(key, taken) | (has_started && node.right.take(key, taken));
        if has_started && key.is_none_or(|key| node.end.is_past(key)) {
            *self = node.left.join(node.right);
            taken(node.value);
            return true;
        }
        *self = if changed { node.with_furthest_updated() } else { Self(Some(node)) };
        changed
    }

    /// Splits the tree into the ranges that sort before `id`, and the rest.
    fn split(self, id: &IntervalId) -> (Self, Self) {
        let Some(mut node) = self.0 else { return Default::default() };
        let other;
        if node.id < *id {
            (node.right, other) = std::mem::take(&mut node.right).split(id);
            (node.with_furthest_updated(), other)
        } else {
            (other, node.left) = std::mem::take(&mut node.left).split(id);
            (other, node.with_furthest_updated())
        }
    }

    /// Joins two trees. Every range in `self` must sort before every range in `upper`.
    fn join(self, upper: Self) -> Self {
        match (self.0, upper.0) {
            (None, only) | (only, None) => Self(only),
            (Some(mut lower), Some(upper)) if lower.priority >= upper.priority => {
                lower.right = std::mem::take(&mut lower.right).join(Self(Some(upper)));
                lower.with_furthest_updated()
            }
            (lower, Some(mut upper)) => {
                upper.left = Self(lower).join(std::mem::take(&mut upper.left));
                upper.with_furthest_updated()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_tree_finds_the_same_ranges_as_a_linear_search() {
        let random = &mut StdRng::seed_from_u64(1);
        let (mut tree, mut list) = (Intervals::default(), Vec::new());
        for number in 0..20_000 {
            let [start, end] = [1, 0].map(|least| {
                (0..random.random_range(least..4)).map(|_| random.random_range(0..4u8)).collect::<Bytes>()
            });
            match random.random_range(0..10) {
                0 => {
                    let mut taken = Vec::new();
                    tree.take(Some(&start), &mut |number| taken.push(number));
                    taken.sort_unstable();
                    let holders = list.extract_if(.., |(_, keys): &mut (IntervalId, KeyRange)| keys.contains(&start));
                    assert_eq!(taken, holders.map(|(id, _)| id.1).collect::<Vec<_>>());
                }
                1 if !list.is_empty() => tree.remove(&list.remove(random.random_range(0..list.len())).0),
                _ => {
                    let keys = KeyRange { start, end };
                    list.push((tree.insert(&keys, number, number), keys));
                }
            }
        }
        tree.take(None, &mut |number| list.retain(|(id, _)| id.1 != number));
        assert!(tree.is_empty() && list.is_empty());
    }
}
