//! The index from keys to their histories: a copy-on-write B+ tree in which each subtree counts its existing keys.
//!
//! Those counts let a range be counted without visiting its keys. They are the reason for not using a library's tree.

use std::ops::{Bound, ControlFlow};
use std::sync::Arc;

use crate::Revision;
use crate::history::History;
use crate::keys::Bounds;

/// The most entries that a node holds. It is small in unit tests, so that a few keys make a deep tree.
const MAX_WIDTH: usize = if cfg!(test) { 8 } else { 32 };
const MIN_WIDTH: usize = MAX_WIDTH / 4;

#[derive(Clone, Debug)]
enum Node {
    Leaf(Vec<History>),
    Branch(Vec<Index>),
}

/// A tree or a subtree. Clones share nodes, and an edit copies only the shared nodes on the path to its key.
#[derive(Clone, Debug)]
pub(crate) struct Index {
    /// The separator key: greater than every key of the left sibling, and at most the least key of this subtree. It is
    /// unused in a node's first child.
    separator: Arc<[u8]>,
    /// How many keys in this subtree exist at the latest revision.
    live: u64,
    /// No key in this subtree has changed after this revision, so `live` is also the right count for any read at or
    /// after it.
    newest: Revision,
    node: Arc<Node>,
}

impl Default for Index {
    fn default() -> Self {
        Self::new(Node::Leaf(Vec::new()))
    }
}

fn child_for(children: &[Index], key: &[u8]) -> usize {
    children[1..].partition_point(|child| *child.separator <= *key)
}

fn search(histories: &[History], key: &[u8]) -> Result<usize, usize> {
    histories.binary_search_by(|history| history.key()[..].cmp(key))
}

/// Inserts an item, growing the vector by only four slots. Doubling would leave a third of the tree's memory unused.
fn insert_tightly<T>(items: &mut Vec<T>, position: usize, item: T) {
    if items.len() == items.capacity() {
        items.reserve_exact(4);
    }
    items.insert(position, item);
}

fn upper_half<T>(items: &mut Vec<T>) -> Vec<T> {
    let upper = items.split_off(items.len() / 2);
    items.shrink_to_fit();
    upper
}

/// Returns the histories of a leaf whose keys lie within the bounds.
fn within<'a>(histories: &'a [History], (start, end): Bounds) -> &'a [History] {
    let before = |key: &[u8]| histories.partition_point(|history| history.key()[..] < *key);
    let through = |key: &[u8]| histories.partition_point(|history| history.key()[..] <= *key);
    let first = match start {
        Bound::Included(key) => before(key),
        Bound::Excluded(key) => through(key),
        Bound::Unbounded => 0,
    };
    match end {
        Bound::Included(key) => &histories[first..through(key)],
        Bound::Excluded(key) => &histories[first..before(key)],
        Bound::Unbounded => &histories[first..],
    }
}

/// Returns the children that overlap the bounds, each with the bounds to apply inside it. Only the first and the last
/// child can be partly outside, so the others get no bounds.
fn touched<'a, 'b>(children: &'a [Index], (start, end): Bounds<'b>) -> impl Iterator<Item = (&'a Index, Bounds<'b>)> {
    let position = |bound: Bound<&[u8]>, otherwise| match bound {
        Bound::Included(key) | Bound::Excluded(key) => child_for(children, key),
        Bound::Unbounded => otherwise,
    };
    let (first, last) = (position(start, 0), position(end, children.len() - 1));
    let only = |applies: bool, bound| if applies { bound } else { Bound::Unbounded };
    (first..=last)
        .map(move |position| (&children[position], (only(position == first, start), only(position == last, end))))
}

impl Index {
    fn new(node: Node) -> Self {
        let separator = match &node {
            Node::Leaf(histories) => histories.first().map(|history| history.key().clone()).unwrap_or_default(),
            Node::Branch(children) => children[0].separator.clone(),
        };
        let mut index = Self { separator, live: 0, newest: 0, node: Arc::new(node) };
        index.recount();
        index
    }

    fn recount(&mut self) {
        let add = |(live, newest): (u64, Revision), (more, changed)| (live + more, newest.max(changed));
        (self.live, self.newest) = match &*self.node {
            Node::Leaf(histories) => histories.iter().map(History::summary).fold((0, 0), add),
            Node::Branch(children) => children.iter().map(|child| (child.live, child.newest)).fold((0, 0), add),
        };
    }

    fn width(&self) -> usize {
        match &*self.node {
            Node::Leaf(histories) => histories.len(),
            Node::Branch(children) => children.len(),
        }
    }

    pub fn live(&self) -> u64 {
        self.live
    }

    pub fn get(&self, key: &[u8]) -> Option<&History> {
        match &*self.node {
            Node::Leaf(histories) => search(histories, key).ok().map(|position| &histories[position]),
            Node::Branch(children) => children[child_for(children, key)].get(key),
        }
    }

    /// Adds, changes or removes the history of one key, in a single descent. The `edit` closure gets the history if
    /// there is one, and returns what to do with it and a result to pass back.
    pub fn edit<T>(&mut self, key: &[u8], edit: impl FnOnce(Option<&mut History>) -> (Edit, T)) -> T {
        let result = self.edit_below(key, edit);
        if self.width() > MAX_WIDTH {
            let upper = self.split();
            *self = Self::new(Node::Branch(vec![self.clone(), upper]));
        } else if let Node::Branch(children) = &*self.node
            && let [only] = &children[..]
        {
            *self = only.clone();
        }
        result
    }

    /// Does the work of [`Self::edit`] in this subtree. It may leave this node too wide or too narrow; the parent then
    /// rebalances it.
    fn edit_below<T>(&mut self, key: &[u8], edit: impl FnOnce(Option<&mut History>) -> (Edit, T)) -> T {
        let (before, (after, changed), result) = match Arc::make_mut(&mut self.node) {
            Node::Leaf(histories) => {
                let found = search(histories, key);
                let before = found.map_or(0, |position| histories[position].summary().0);
                let (edit, result) = edit(found.ok().map(|position| &mut histories[position]));
                let after = match (edit, found) {
                    (Edit::Insert(history), Err(position)) => {
                        insert_tightly(histories, position, history);
                        histories[position].summary()
                    }
                    (Edit::Insert(_), Ok(_)) => unreachable!("a key has one history"),
                    (Edit::Keep, Ok(position)) => histories[position].summary(),
                    (Edit::Remove, Ok(position)) => (0, histories.remove(position).summary().1),
                    (Edit::Keep | Edit::Remove, Err(_)) => (0, 0),
                };
                (before, after, result)
            }
            Node::Branch(children) => {
                let position = child_for(children, key);
                let before = children[position].live;
                let result = children[position].edit_below(key, edit);
                let after = (children[position].live, children[position].newest);
                Self::rebalance(children, position);
                (before, after, result)
            }
        };
        self.live = self.live - before + after;
        self.newest = self.newest.max(changed);
        result
    }

    /// Merges the child at `position` with a sibling if it is too narrow, and splits it if it is too wide.
    fn rebalance(children: &mut Vec<Self>, mut position: usize) {
        if children[position].width() < MIN_WIDTH {
            position = position.saturating_sub(1);
            let right = children.remove(position + 1);
            children[position].absorb(right);
        }
        if children[position].width() > MAX_WIDTH {
            let upper = children[position].split();
            insert_tightly(children, position + 1, upper);
        }
    }

    fn split(&mut self) -> Self {
        let upper = match Arc::make_mut(&mut self.node) {
            Node::Leaf(histories) => Node::Leaf(upper_half(histories)),
            Node::Branch(children) => Node::Branch(upper_half(children)),
        };
        self.recount();
        Self::new(upper)
    }

    fn absorb(&mut self, right: Self) {
        match (Arc::make_mut(&mut self.node), Arc::unwrap_or_clone(right.node)) {
            (Node::Leaf(histories), Node::Leaf(more)) => histories.extend(more),
            (Node::Branch(children), Node::Branch(mut more)) => {
                more[0].separator = right.separator;
                children.extend(more);
            }
            _ => unreachable!("all leaves are equally deep"),
        }
        self.live += right.live;
        self.newest = self.newest.max(right.newest);
    }

    /// Counts the keys within the bounds that existed at `revision`. It descends only along the two ends of the range
    /// and into subtrees that have changed since that revision.
    pub fn count(&self, bounds: Bounds, revision: Revision) -> u64 {
        match &*self.node {
            _ if self.newest <= revision && bounds == (Bound::Unbounded, Bound::Unbounded) => self.live,
            Node::Leaf(histories) => within(histories, bounds).iter().filter_map(|key| key.at(revision)).count() as u64,
            Node::Branch(children) => touched(children, bounds).map(|(child, cut)| child.count(cut, revision)).sum(),
        }
    }

    /// Returns all histories in key order.
    pub fn histories(&self) -> Box<dyn Iterator<Item = &History> + '_> {
        match &*self.node {
            Node::Leaf(histories) => Box::new(histories.iter()),
            Node::Branch(children) => Box::new(children.iter().flat_map(Self::histories)),
        }
    }

    /// Visits the histories within the bounds in key order. If `revision` is given, it may skip subtrees in which no
    /// key existed at that revision.
    pub fn visit<'a, B>(
        &'a self,
        bounds: Bounds,
        revision: Option<Revision>,
        visitor: &mut impl FnMut(&'a History) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        match &*self.node {
            _ if self.live == 0 && revision >= Some(self.newest) => ControlFlow::Continue(()),
            Node::Leaf(histories) => within(histories, bounds).iter().try_for_each(visitor),
            Node::Branch(children) => {
                touched(children, bounds).try_for_each(|(child, cut)| child.visit(cut, revision, visitor))
            }
        }
    }
}

/// What [`Index::edit`] does with a key's history after the closure has run.
pub(crate) enum Edit {
    Keep,
    Insert(History),
    Remove,
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use bytes::Bytes;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::record::Record;

    fn depth(index: &Index) -> usize {
        let Node::Branch(children) = &*index.node else { return 1 };
        assert!(children.iter().all(|child| (MIN_WIDTH..=MAX_WIDTH).contains(&child.width())));
        let depths: BTreeSet<_> = children.iter().map(depth).collect();
        assert_eq!(depths.len(), 1);
        depths.first().unwrap() + 1
    }

    #[test]
    fn it_agrees_with_a_set_while_it_grows_and_shrinks() {
        let random = &mut StdRng::seed_from_u64(1);
        let (mut index, mut set, mut deepest) = (Index::default(), BTreeSet::new(), 0);
        for step in 0..40_000 {
            let [key, other] = [(); 2].map(|()| random.random_range(0..1000u16).to_be_bytes());
            let adding = random.random_bool(if step / 10_000 % 2 == 0 { 0.9 } else { 0.0 });
            let record = Record::new(key.into(), Bytes::new(), [1; 3], 0);
            let existed = index.edit(&key, |history| match history {
                None if adding => (Edit::Insert(History::new(Arc::new(record))), false),
                _ => (if adding { Edit::Keep } else { Edit::Remove }, history.is_some()),
            });
            assert_eq!(existed, if adding { !set.insert(key) } else { set.remove(&key) });
            let (start, end) = (key.min(other), key.max(other));
            let bounds = (Bound::Included(&start[..]), Bound::Excluded(&end[..]));
            assert_eq!(index.count(bounds, 1), set.range(start..end).count() as u64);
            if step % 100 == 0 {
                deepest = deepest.max(depth(&index));
            }
        }
        assert_eq!((deepest >= 4, depth(&index)), (true, 1));
    }
}
