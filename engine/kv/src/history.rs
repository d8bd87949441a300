//! The history of all retained versions of one key.

use std::cmp::Ordering;
use std::sync::Arc;

use imbl::Vector;

use crate::Revision;
use crate::record::Record;

/// Returns the position of the first record at or after `revision`, in a list that is sorted by revision.
pub(crate) fn first_from(records: &Vector<Arc<Record>>, revision: Revision) -> usize {
    // A txn can change several keys, or one key twice, in one revision. Treating equal revisions as greater makes the
    // search end at the first of them.
    let (Ok(position) | Err(position)) =
        records.binary_search_by(|record| record.mod_revision.cmp(&revision).then(Ordering::Greater));
    position
}

/// All retained versions of one key. The latest version is held inline and the rest are allocated on demand, because
/// most keys are written once and most reads want the latest version.
#[derive(Clone, Debug)]
pub(crate) struct History {
    key: Arc<[u8]>,
    latest: Arc<Record>,
    /// The versions before `latest`, oldest first. It is `None` if there are none, and never an empty list.
    earlier: Option<Arc<Vector<Arc<Record>>>>,
    /// Whether the key's oldest version is a *base version*. A base version was written before the compaction revision,
    /// but is kept because reads at or after that revision still see it. It is not in the store's list of changes any
    /// more. Only the oldest version can be a base version.
    has_base: bool,
}

impl History {
    pub fn new(first: Arc<Record>) -> Self {
        Self { key: first.key.clone(), latest: first, earlier: None, has_base: false }
    }

    /// Starts a key's history with a version that was written before the compaction revision. Loading a snapshot uses
    /// this.
    pub fn from_base(first: Arc<Record>) -> Self {
        Self { has_base: true, ..Self::new(first) }
    }

    pub fn push(&mut self, record: Arc<Record>) {
        let replaced = std::mem::replace(&mut self.latest, record);
        Arc::make_mut(self.earlier.get_or_insert_default()).push_back(replaced);
    }

    pub fn key(&self) -> &Arc<[u8]> {
        &self.key
    }

    /// The latest version, unless the key is deleted.
    pub fn present(&self) -> Option<&Arc<Record>> {
        self.latest.exists().then_some(&self.latest)
    }

    /// Returns a pair: 1 if the key exists and 0 if it is deleted, and the revision of the key's last change. The index
    /// aggregates both values over each subtree.
    pub fn summary(&self) -> (u64, Revision) {
        (self.latest.exists().into(), self.latest.mod_revision)
    }

    /// Returns the key's base version, if it has one. That is the version from before the compaction revision that
    /// later reads still see, and that is not in the store's list of changes any more.
    pub fn base(&self) -> Option<&Arc<Record>> {
        self.has_base.then(|| self.oldest())
    }

    fn oldest(&self) -> &Arc<Record> {
        self.earlier.as_ref().and_then(|earlier| earlier.front()).unwrap_or(&self.latest)
    }

    fn pop_earlier(&mut self) -> Option<Arc<Record>> {
        let oldest = Arc::make_mut(self.earlier.as_mut()?).pop_front();
        self.earlier.take_if(|earlier| earlier.is_empty());
        oldest
    }

    /// Frees what a compaction has made unreadable, for the key's oldest change that is still in the store's list of
    /// changes. The version that this change replaced is freed. The change itself is kept as the key's base version,
    /// because later reads may still see it, unless it is a deletion, which is freed too.
    ///
    /// Returns the freed records, and whether no version is left, in which case the caller removes the key from the
    /// index.
    pub fn sweep_oldest(&mut self) -> ([Option<Arc<Record>>; 2], bool) {
        let replaced = if self.has_base { self.pop_earlier() } else { None };
        self.has_base = self.oldest().exists();
        if self.has_base {
            return ([replaced, None], false);
        }
        match self.pop_earlier() {
            Some(deletion) => ([replaced, Some(deletion)], false),
            None => ([replaced, Some(self.latest.clone())], true),
        }
    }

    /// Frees the base version, and returns it. Call it only if a later version is visible at the compaction revision.
    pub fn free_base(&mut self) -> Option<Arc<Record>> {
        if std::mem::take(&mut self.has_base) { self.pop_earlier() } else { None }
    }

    /// Returns the changes made to this key at exactly `revision`, oldest first.
    pub fn changes_at(&self, revision: Revision) -> impl Iterator<Item = &Arc<Record>> {
        let earlier = self.earlier.iter().flat_map(move |earlier| {
            (first_from(earlier, revision)..earlier.len()).map(move |position| &earlier[position])
        });
        earlier.chain([&self.latest]).take_while(move |record| record.mod_revision == revision)
    }

    /// Returns the version that a read at `revision` sees, or `None` if the key did not exist then.
    pub fn at(&self, revision: Revision) -> Option<&Arc<Record>> {
        let record = if self.latest.mod_revision <= revision {
            &self.latest
        } else {
            let earlier = self.earlier.as_ref()?;
            // If a txn changed the key several times in one revision, the last change is the visible one.
            &earlier[first_from(earlier, revision + 1).checked_sub(1)?]
        };
        record.exists().then_some(record)
    }
}
