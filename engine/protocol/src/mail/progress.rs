//! The progress of all members in one term, which Commit keeps and shows to Relay.

use std::collections::BTreeMap;

use crate::{Index, MAX_MEMBERS, MemberId, Round};

/// For each member, the highest index that it has synced and the last round that it has seen, in the current term.
#[derive(Clone, Debug, Default)]
pub struct ProgressVector(pub(crate) BTreeMap<MemberId, (Index, Round)>);

impl ProgressVector {
    pub(crate) fn of(&self, member: MemberId) -> (Index, Round) {
        self.0.get(&member).copied().unwrap_or_default()
    }

    /// Merges a member's report by taking the maximum, so that repeated and reordered reports are harmless.
    pub(crate) fn raise(&mut self, member: MemberId, (index, round): (Index, Round)) {
        let known = self.of(member);
        if self.0.len() < 2 * MAX_MEMBERS || self.0.contains_key(&member) {
            self.0.insert(member, (known.0.max(index), known.1.max(round)));
        }
    }

    /// Merges a report like [`Self::raise`], except that a report from a later round replaces the stored index even if
    /// it is lower. Such a report shows that the member has lost entries.
    pub(crate) fn revise(&mut self, member: MemberId, progress: (Index, Round)) {
        if progress.1 > self.of(member).1 {
            self.0.remove(&member);
        }
        self.raise(member, progress);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_report_from_a_later_round_lowers_the_index() {
        let (mut progress_vector, member) = (ProgressVector::default(), MemberId(2));
        progress_vector.revise(member, (Index(9), Round(5)));
        progress_vector.revise(member, (Index(7), Round(4)));
        assert_eq!(progress_vector.of(member), (Index(9), Round(5)));
        progress_vector.revise(member, (Index(7), Round(6)));
        assert_eq!(progress_vector.of(member), (Index(7), Round(6)));
    }
}
