//! The part of the tree that a round carries.

use serde::{Deserialize, Serialize};

use crate::MemberId;

/// The members below the holder, depth first, each with the number of its own descendants. A round carries the
/// part below its receiver, so relays keep no tree and a change needs no agreement.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subtree(pub(crate) Vec<(MemberId, u8)>);

impl Subtree {
    /// Each child, with the subtree below it.
    pub fn children(&self) -> impl Iterator<Item = (MemberId, Self)> + '_ {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let (&(child, descendants), after) = rest.split_first()?;
            let (below, siblings) = after.split_at(after.len().min(descendants.into()));
            rest = siblings;
            Some((child, Self(below.to_vec())))
        })
    }

    /// Parent and child, for the tree that this makes below `root`.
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
