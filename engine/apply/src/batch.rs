//! Applies committed entries to the store, in batches while the member runs and from its log at startup.

use std::ops::Range;
use std::time::Duration;

use kv::{ApplyError, Command, Outcome, Store};
use protocol::{Body, Entry, FolderId, Index, Recovered, RequestId, consistency};

/// How long a member waits for some peer to supply a damaged value, although another has compacted it away.
const VALUE_PATIENCE: Duration = Duration::from_secs(10);

/// How long a leader waits for a value before it hands over. A repair normally takes about a second.
const LEADER_PATIENCE: Duration = Duration::from_secs(3);

/// A committed entry that this member cannot apply. Skipping it would make the store diverge from the others.
#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    /// The member must stop.
    #[error("cannot apply entry {0}: {1}; if a newer release wrote the entry, upgrade this member")]
    Command(Index, kv::Undecodable),
    /// The member must try again, once the disk answers or the value has been repaired.
    #[error("cannot apply entry {0}, which needs a stored value: {1}")]
    Value(Index, kv::ValueError),
}

impl Unreadable {
    /// Whether the member must give up its state and fetch a peer's, after it has `waited` for the value. A peer that has
    /// compacted the value away is past this entry, so its state can take the place of this member's. The wait gives
    /// the other peers time to supply the value.
    /// `compacted` lists the hashes of the records that a peer has reported as compacted away.
    pub fn is_hopeless(&self, waited: Duration, compacted: &[u64]) -> bool {
        matches!(self, Self::Value(_, kv::ValueError::Damaged { hash, .. }) if compacted.contains(hash))
            && waited >= VALUE_PATIENCE
    }

    /// Whether a leader that has `waited` for the value should hand over, because it is holding up the whole cluster.
    pub fn is_holding_up(&self, waited: Duration) -> bool {
        waited >= LEADER_PATIENCE
    }
}

/// Consecutive committed entries that are handed to the applier together.
pub struct Batch {
    pub first: Index,
    pub entries: Vec<Entry>,
    /// For each entry, the id of the request if its client waits at this member.
    pub request_ids: Vec<Option<RequestId>>,
    /// The bytes that this batch adds to the backlog's size.
    pub(crate) bytes: usize,
}

/// Consecutive entries of a batch whose effects become visible to readers of the store at the same moment.
#[derive(Clone)]
pub struct Run {
    offsets: Range<usize>,
    /// Whether the entries are sure to apply quickly. If they are not, the run has exactly one entry.
    pub is_brief: bool,
}

/// An entry that has just been applied, as shown to an [`Observer`].
pub struct Applied<'a> {
    pub index: Index,
    pub entry: &'a Entry,
    pub request_id: Option<RequestId>,
    /// The outcome, if the entry holds a command. If `request_id` is `None`, it omits the data that only a client would
    /// want.
    pub outcome: Option<Outcome>,
}

/// Hooks through which the daemon or the simulator follows the applying of entries.
pub trait Observer {
    /// Called just before a compaction is applied, which may discard changes that watches have not read yet.
    fn before_compaction(&mut self, _store: &Store) {}

    /// Called after each entry is applied.
    fn applied(&mut self, _applied: Applied<'_>, _store: &Store) {}

    /// Called with an index and the store's hash at that index, for the consistency check between members.
    fn hashed(&mut self, _point: consistency::StateHash) {}
}

impl Observer for () {}

pub(crate) fn command(entry: &Entry) -> Option<&bytes::Bytes> {
    if let Body::Command(_, _, command) = &entry.body { Some(command) } else { None }
}

fn apply_entry(
    store: &mut Store,
    (index, entry): (Index, &Entry),
    request_id: Option<RequestId>,
    observer: &mut impl Observer,
) -> Result<(), Unreadable> {
    let mut outcome = None;
    if let Some(command) = command(entry) {
        if Command::is_compaction(command) {
            observer.before_compaction(store);
        }
        outcome = Some(store.apply_for(command, request_id.is_some()).map_err(|cause| match cause {
            ApplyError::Undecodable(cause) => Unreadable::Command(index, cause),
            ApplyError::Value(cause) => Unreadable::Value(index, cause),
        })?);
    }
    observer.applied(Applied { index, entry, request_id, outcome }, store);
    Ok(())
}

/// Applies the committed entries that were recovered from disk. `store` must hold the state of the recovered snapshot.
///
/// If an entry needs a value that cannot be read, the replay ends there and lowers the recovered commit index to match.
/// The member then meets that entry again while it runs, when its peers can supply the value.
pub fn replay(store: &mut Store, recovered: &mut Recovered, observer: &mut impl Observer) -> Result<(), Unreadable> {
    let replayed = recovered.committed().try_for_each(|entry| apply_entry(store, entry, None, observer));
    if let Err(Unreadable::Value(index, _)) = replayed {
        recovered.commit = Index(index.0 - 1);
        return Ok(());
    }
    replayed
}

/// Whether the users and roles in the state that [`replay`] produces are recent enough to authorize reads before the
/// member has heard from any peer. They may be too old in two cases:
///
/// - The data folder is not registered in the committed membership yet. A member with a new folder replays old states
///   while it catches up, perhaps from before auth was enabled. The entry that registers the folder comes after all of
///   those states.
/// - The log has an auth change after the recovered commit index. This member may have enforced that change before it
///   restarted.
pub fn has_current_auth(recovered: &Recovered, folder: FolderId) -> bool {
    let in_snapshot = recovered.snapshot.iter().filter_map(|snapshot| snapshot.head.membership.as_ref());
    let is_filled = match in_snapshot.chain(recovered.committed().filter_map(|(_, entry)| entry.membership())).last() {
        Some(membership) => membership.members().iter().any(|member| member.folder == Some(folder)),
        // A snapshot without a membership was restored from a backup, for a cluster that is not founded yet.
        None => recovered.snapshot.is_some(),
    };
    let mut rest = recovered.entries.iter().skip(recovered.committed().count()).filter_map(command);
    is_filled && !rest.any(|command| Command::is_auth_change(command))
}

impl Batch {
    pub fn last(&self) -> Index {
        self.first.plus(self.entries.len().saturating_sub(1))
    }

    /// Splits the batch into runs, each of which becomes visible to readers at one moment. Commands that are sure to
    /// apply quickly are grouped up to [`Command::BRIEF_BYTES`], and any other command gets a run of its own.
    pub fn runs(&self) -> impl Iterator<Item = Run> {
        let is_brief = |entry| command(entry).is_none_or(Command::is_brief);
        let mut entries = self.entries.iter().map(move |entry| (entry.size(), is_brief(entry))).enumerate().peekable();
        std::iter::from_fn(move || {
            let (first, (mut bytes, is_brief)) = entries.next()?;
            let mut end = first + 1;
            while let Some((_, (more, _))) =
                entries.next_if(|&(_, (more, joins))| is_brief && joins && bytes + more <= Command::BRIEF_BYTES)
            {
                (end, bytes) = (end + 1, bytes + more);
            }
            Some(Run { offsets: first..end, is_brief })
        })
    }

    /// Applies one run to the store, and returns the index of its last entry. After [`Unreadable::Value`] the store
    /// is unchanged, because an entry that reads a value has a run of its own.
    pub fn apply(&self, run: Run, store: &mut Store, observer: &mut impl Observer) -> Result<Index, Unreadable> {
        let last = self.first.plus(run.offsets.end - 1);
        for offset in run.offsets {
            let index = self.first.plus(offset);
            apply_entry(store, (index, &self.entries[offset]), self.request_ids[offset], observer)?;
            if consistency::is_hash_point(index) || index == self.last() {
                observer.hashed((index, store.hash()));
            }
        }
        Ok(last)
    }
}

#[cfg(test)]
mod tests {
    use kv::{Delete, KeyRange};
    use protocol::{Member, Membership, Session, Term};

    use super::*;

    #[test]
    fn auth_is_current_once_the_folder_is_registered_and_no_auth_change_may_be_uncommitted() {
        let listing = |folder| {
            let member = Member { folder: Some(FolderId(folder)), ..Member::new("n1", "host:1") };
            Body::Members(None, Ok(Membership::founding(vec![member]).unwrap().into()))
        };
        let command = |command: Command| Body::Command(Session(1), RequestId(1), command.encode());
        let bodies = [listing(1), listing(2), command(Command::Auth(kv::AuthChange::Disable)), command(Command::Sweep)];
        let has_current_auth = |commit, length| {
            let entries = bodies.iter().take(length).map(|body| Entry::new(Term(1), body.clone())).collect();
            has_current_auth(&Recovered { entries, commit: Index(commit), ..Recovered::default() }, FolderId(2))
        };
        assert_eq!([0, 1, 2].map(|commit| has_current_auth(commit, 2)), [false, false, true]);
        assert_eq!([2, 3].map(|commit| has_current_auth(commit, 4)), [false, true]);
    }

    #[test]
    fn a_command_that_may_take_long_is_a_run_of_its_own_and_brief_runs_are_short() {
        let put = |bytes| Command::put("k".into(), vec![0; bytes].into());
        let delete = |keys| Command::Delete(Delete { keys, want_previous: false });
        let (one_key, all_keys) = (delete(KeyRange::single("k".into())), delete(KeyRange::onward("k".into())));
        let nested = |operation| Command::Txn(kv::Txn { failure: vec![operation], ..Default::default() });
        let wide = nested(kv::Operation::Delete(Delete { keys: KeyRange::onward("k".into()), want_previous: false }));
        let commands = [put(1), one_key, all_keys, Command::Revoke(1), wide, put(9000), put(9000), put(20_000)];
        let entry = |command: &Command| Entry::new(Term(1), Body::Command(Session(1), RequestId(1), command.encode()));
        let batch =
            Batch { first: Index(1), entries: commands.iter().map(entry).collect(), request_ids: vec![], bytes: 0 };
        let runs: Vec<_> = batch.runs().map(|run| (run.offsets.len(), run.is_brief)).collect();
        assert_eq!(runs, [(2, true), (1, false), (1, false), (1, false), (1, true), (1, true), (1, false)]);
    }
}
