//! Hashes by which clients compare members. Each visits all that it covers.

use std::ops::ControlFlow;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{KeyRange, Refusal, Revision, Store};

impl Store {
    /// Of the keys as they stood at `revision`, so no compaction changes it.
    pub fn hash_at(&self, revision: Option<Revision>) -> Result<u64, Refusal> {
        let revision = self.readable_revision(revision)?;
        Ok(xxh3_64_with_seed(&revision.to_le_bytes(), self.sum_at(revision)))
    }

    /// Of all that can be read from the compaction mark to `revision`.
    pub fn hash_through(&self, revision: Option<Revision>) -> Result<u64, Refusal> {
        let revision = self.readable_revision(revision)?;
        let later = self.records_from(self.compacted + 1).take_while(|record| record.mod_revision <= revision);
        Ok(later.map(|record| record.hash()).fold(self.sum_at(self.compacted), u64::wrapping_add))
    }

    fn sum_at(&self, revision: Revision) -> u64 {
        let mut sum = 0u64;
        self.visit(&KeyRange::onward(Default::default()), revision, |record| {
            sum = sum.wrapping_add(record.hash());
            ControlFlow::Continue(())
        });
        sum
    }
}
