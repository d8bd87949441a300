//! The part of the tree that a round carries.

use serde::{Deserialize, Serialize};

use crate::MemberId;

/// The members below one member of the tree, in depth-first order, each with the number of its own descendants.
///
/// Each round carries the subtree below its receiver. So relays store no tree, and the leader can change the tree from
/// one round to the next without anyone's agreement.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subtree(pub(crate) Vec<(MemberId, u8)>);

impl Subtree {
    /// The direct children of the subtree's root, each with the subtree below that child.
    pub fn children(&self) -> impl Iterator<Item = (MemberId, Self)> + '_ {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let (&(child, descendants), after) = rest.split_first()?;
            let (below, siblings) = after.split_at(after.len().min(descendants.into()));
            rest = siblings;
            Some((child, Self(below.to_vec())))
        })
    }

    /// Every edge of the subtree, as a parent and a child. A subtree does not name its own root, so the caller gives
    /// it.
    pub(crate) fn edges(&self, root: MemberId) -> Vec<(MemberId, MemberId)> {
        self.children().flat_map(|(child, below)| [(root, child)].into_iter().chain(below.edges(child))).collect()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
