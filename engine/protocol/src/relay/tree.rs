//! Builds the spanning tree that rounds travel down in mode `tree`.

use crate::message::Subtree;
use crate::{Member, MemberId};

/// The facts about links and members that are needed to build a tree.
pub(super) trait LinkQuality {
    /// Whether the link between the two members is up.
    fn works(&self, parent: MemberId, child: MemberId) -> bool;
    /// Whether the link should be used only if there is no alternative.
    fn is_poor(&self, parent: MemberId, child: MemberId) -> bool;
    /// Whether the member should be a relay only if there is no alternative.
    fn is_suspect(&self, member: MemberId) -> bool;
}

/// In the distance from the root, a hop between zones counts as this many hops within a zone.
const CROSSING_DISTANCE: u32 = 16;

/// The drawbacks of adding one edge to the tree. Edges are compared field by field, so the most serious drawback comes
/// first. The edge that compares lowest is added next.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Drawbacks {
    suspect_parent: bool,
    poor_link: bool,
    enters_zone_again: bool,
    children_over_fanout: usize,
    /// Whether the child has been late or slow. Such members are attached last, so that they end up as leaves, and
    /// moving one of them moves no other member.
    suspect_child: bool,
    parent_distance: u32,
    /// How many children the parent already has.
    siblings: usize,
    /// Whether the edge departs from the preferred order of a parent's children. The first child should be in the
    /// parent's own zone, so that the tree can keep growing there. Further children should be in other zones, because
    /// those have the furthest to go.
    out_of_turn: bool,
}

/// The cost of a whole tree. Costs are compared field by field, so the most serious comes first. A working tree is
/// replaced only by a cheaper one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cost {
    /// How many members the tree does not reach.
    left_out: usize,
    /// How many edges join two zones.
    crossings: usize,
    children_over_fanout: usize,
    /// The sum of every member's distance from the root.
    distances: u32,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Tree {
    /// Each edge as a parent and a child. The edge to a member comes before the edges to its children.
    pub edges: Vec<(MemberId, MemberId)>,
    /// The same tree in the form that a round carries.
    pub below_root: Subtree,
    pub cost: Cost,
}

/// A member while the tree is being built.
struct Node {
    id: MemberId,
    /// The member's zone, given as the position of that zone's first member in the member list.
    zone: usize,
    suspect: bool,
    /// The distance from the root, weighted by [`CROSSING_DISTANCE`].
    distance: u32,
    children: usize,
}

impl Tree {
    /// Builds a tree from `root` by attaching one member at a time, always by the edge with the least [`Drawbacks`].
    /// The only strict requirement is a working link, so the tree includes every member that can be reached.
    pub fn grow(root: MemberId, members: &[Member], fanout: usize, links: &impl LinkQuality) -> Self {
        let node = |member: &Member| Node {
            id: member.id,
            zone: members.iter().take_while(|other| other.zone != member.zone).count(),
            suspect: member.id != root && links.is_suspect(member.id),
            distance: 0,
            children: 0,
        };
        let (mut inside, mut outside): (Vec<Node>, Vec<Node>) =
            members.iter().map(node).partition(|node| node.id == root);
        let mut entered = vec![false; members.len()];
        inside.iter().for_each(|root| entered[root.zone] = true);
        let mut tree = Self::default();
        while let Some((drawbacks, parent, child)) = best_edge(&inside, &outside, &entered, fanout, links) {
            let (parent, mut child) = (&mut inside[parent], outside.remove(child));
            let crosses = parent.zone != child.zone;
            parent.children += 1;
            child.distance = parent.distance + if crosses { CROSSING_DISTANCE } else { 1 };
            entered[child.zone] = true;
            tree.edges.push((parent.id, child.id));
            tree.cost.crossings += usize::from(crosses);
            tree.cost.children_over_fanout += drawbacks.children_over_fanout;
            tree.cost.distances += child.distance;
            inside.push(child);
        }
        tree.cost.left_out = outside.len();
        let mut below_root = Vec::new();
        tree.list_below(root, &mut below_root);
        Self { below_root: Subtree(below_root), ..tree }
    }

    /// Appends the descendants of `member` to `list` in depth-first order, each with the number of its own descendants.
    fn list_below(&self, member: MemberId, list: &mut Vec<(MemberId, u8)>) {
        for &(_, child) in self.edges.iter().filter(|(parent, _)| *parent == member) {
            let position = list.len();
            list.push((child, 0));
            self.list_below(child, list);
            list[position].1 = (list.len() - position - 1) as u8;
        }
    }
}

/// Finds the working edge with the least drawbacks from a member `inside` the tree to one `outside` it. Returns the
/// drawbacks and the positions of both members in their lists. `entered` says which zones the tree has already reached.
fn best_edge(
    inside: &[Node],
    outside: &[Node],
    entered: &[bool],
    fanout: usize,
    links: &impl LinkQuality,
) -> Option<(Drawbacks, usize, usize)> {
    let mut best: Option<(Drawbacks, usize, usize)> = None;
    for (parent_index, parent) in inside.iter().enumerate() {
        let least = Drawbacks {
            suspect_parent: parent.suspect,
            children_over_fanout: (parent.children + 1).saturating_sub(fanout),
            parent_distance: parent.distance,
            siblings: parent.children,
            ..Drawbacks::default()
        };
        for (child_index, child) in outside.iter().enumerate() {
            if best.is_some_and(|(best, ..)| best <= least) {
                break;
            }
            let crosses = parent.zone != child.zone;
            let mut drawbacks = Drawbacks {
                enters_zone_again: crosses && entered[child.zone],
                suspect_child: child.suspect,
                out_of_turn: crosses == (parent.children == 0),
                ..least
            };
            let beats = |drawbacks| best.is_none_or(|(best, ..)| drawbacks < best);
            if beats(drawbacks) && links.works(parent.id, child.id) {
                drawbacks.poor_link = links.is_poor(parent.id, child.id);
                if beats(drawbacks) {
                    best = Some((drawbacks, parent_index, child_index));
                }
            }
        }
    }
    best
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::membership::tests::cluster_of;

    #[derive(Default)]
    struct Graph {
        cut: BTreeSet<(MemberId, MemberId)>,
        suspect: Option<MemberId>,
    }

    impl LinkQuality for Graph {
        fn works(&self, parent: MemberId, child: MemberId) -> bool {
            !self.cut.contains(&(parent.min(child), parent.max(child)))
        }

        fn is_poor(&self, _: MemberId, _: MemberId) -> bool {
            false
        }

        fn is_suspect(&self, member: MemberId) -> bool {
            self.suspect == Some(member)
        }
    }

    #[test]
    fn up_to_five_members_make_a_star() {
        for size in 1..=5 {
            let tree = Tree::grow(MemberId(1), cluster_of(size).members(), 4, &Graph::default());
            assert_eq!(tree.below_root.children().count(), size - 1);
        }
    }

    #[test]
    fn a_full_mesh_keeps_the_fanout_enters_each_zone_once_and_makes_a_suspect_a_leaf() {
        for (size, zones) in [(9, 3), (51, 1), (51, 3), (51, 7), (255, 5)] {
            let mut members = cluster_of(size).members().to_vec();
            members.iter_mut().for_each(|member| member.zone = Some((member.id.0 % zones).to_string()));
            let tree = Tree::grow(MemberId(1), &members, 4, &Graph { suspect: Some(MemberId(2)), ..Graph::default() });
            assert_eq!(tree.edges.len(), size - 1);
            assert_eq!(
                tree.edges.iter().filter(|(parent, child)| parent.0 % zones != child.0 % zones).count(),
                zones as usize - 1
            );
            let children = |id| tree.edges.iter().filter(|(parent, _)| *parent == id).count();
            assert!(members.iter().all(|member| children(member.id) <= 4));
            assert_eq!(children(MemberId(2)), 0);
        }
    }

    #[test]
    fn the_tree_reaches_every_member_that_working_links_connect() {
        let mut random = SmallRng::seed_from_u64(3);
        for size in (2..30).cycle().take(300) {
            let ids = || (1..=size).map(MemberId);
            let pairs = ids().flat_map(|one| ids().map(move |other| (one, other)));
            let graph = Graph { cut: pairs.filter(|_| random.random_bool(0.85)).collect(), suspect: Some(MemberId(2)) };
            let mut reached = BTreeSet::from([MemberId(1)]);
            for _ in ids() {
                reached
                    .extend(ids().filter(|&id| reached.iter().any(|&from| graph.works(from, id))).collect::<Vec<_>>());
            }
            let tree = Tree::grow(MemberId(1), cluster_of(size.into()).members(), 2, &graph);
            assert_eq!(tree.edges.len() + 1, reached.len());
            assert!(tree.edges.iter().all(|&(parent, child)| graph.works(parent, child)));
            assert_eq!(BTreeSet::from_iter(tree.below_root.edges(MemberId(1))), BTreeSet::from_iter(tree.edges));
        }
    }

    #[test]
    fn a_subtree_that_overstates_its_size_is_cut_short() {
        let subtree = Subtree(vec![(MemberId(1), 200), (MemberId(2), 200)]);
        assert_eq!(subtree.edges(MemberId(9)).len(), 2);
    }
}
