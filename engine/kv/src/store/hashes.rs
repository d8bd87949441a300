//! The hashes with which clients compare the keys of members. Unlike [`Store::hash`], each takes time in proportion to
//! the data that it covers.

use std::ops::ControlFlow;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{KeyRange, Refusal, Revision, Store};

impl Store {
    /// Hashes the keys as they were at `revision`, or at the latest revision for `None`. The result does not depend on
    /// when the store was compacted.
    pub fn hash_at(&self, revision: Option<Revision>) -> Result<u64, Refusal> {
        let revision = self.readable_revision(revision)?;
        Ok(xxh3_64_with_seed(&revision.to_le_bytes(), self.sum_at(revision)))
    }

    /// Hashes every version that can be read at any revision from the compaction revision up to `revision`.
    pub fn hash_through(&self, revision: Option<Revision>) -> Result<u64, Refusal> {
        let revision = self.readable_revision(revision)?;
        let later = self.records_from(self.compacted + 1).take_while(|record| record.mod_revision <= revision);
        Ok(later.map(|record| record.hash()).fold(self.sum_at(self.compacted), u64::wrapping_add))
    }

    /// Returns the wrapping sum of the hashes of the versions that a read at `revision` sees.
    fn sum_at(&self, revision: Revision) -> u64 {
        let mut sum = 0u64;
        self.visit(&KeyRange::onward(Default::default()), revision, |record| {
            sum = sum.wrapping_add(record.hash());
            ControlFlow::Continue(())
        });
        sum
    }
}
