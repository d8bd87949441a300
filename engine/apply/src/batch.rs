//! Committed entries on their way into the store.

use std::ops::Range;

use kv::{Command, Outcome, Store};
use protocol::{Body, Entry, FolderId, Index, Recovered, RequestId, consistency};

/// A command that this version cannot read must not be skipped: the members would diverge.
#[derive(Debug, thiserror::Error)]
#[error("cannot apply entry {index}: {cause}")]
pub struct Unreadable {
    index: Index,
    cause: kv::Undecodable,
}

pub struct Batch {
    pub first: Index,
    pub entries: Vec<Entry>,
    /// For each entry, that of the client that waits at this member for it.
    pub request_ids: Vec<Option<RequestId>>,
    /// What it counts for in the backlog.
    pub(crate) bytes: usize,
}

/// Entries of a batch that readers of the store see all at once.
pub struct Run {
    offsets: Range<usize>,
    /// Whether they are sure to take little time. If not, it is one entry.
    pub is_brief: bool,
}

pub struct Applied<'a> {
    pub index: Index,
    pub entry: &'a Entry,
    pub request_id: Option<RequestId>,
    /// That of a command. Without a ticket it lacks what only a client would want.
    pub outcome: Option<Outcome>,
}

/// What the host does beside the state.
pub trait Observer {
    /// The next entry may forget changes that watches have yet to read.
    fn before_compaction(&mut self, _store: &Store) {}

    fn applied(&mut self, _applied: Applied<'_>, _store: &Store) {}

    /// For the divergence check.
    fn hashed(&mut self, _point: consistency::Point) {}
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
        outcome = Some(store.apply_for(command, request_id.is_some()).map_err(|cause| Unreadable { index, cause })?);
    }
    observer.applied(Applied { index, entry, request_id, outcome }, store);
    Ok(())
}

/// Brings the state of a member's snapshot up to the commit index that its disk held.
pub fn replay(store: &mut Store, recovered: &Recovered, observer: &mut impl Observer) -> Result<(), Unreadable> {
    recovered.committed().try_for_each(|entry| apply_entry(store, entry, None, observer))
}

/// Whether the state that [`replay`] gives may be shown by its own users and roles, before any peer is heard from.
///
/// It may not while the folder is still being filled: that passes through states that were history before it was made,
/// such as those from before auth was on. A folder is put on record after all of those. Nor may it if the log goes on
/// with a change to auth, which this member may have enforced already.
pub fn has_current_auth(recovered: &Recovered, folder: FolderId) -> bool {
    let in_snapshot = recovered.snapshot.iter().filter_map(|snapshot| snapshot.head.membership.as_ref());
    let is_filled = match in_snapshot.chain(recovered.committed().filter_map(|(_, entry)| entry.membership())).last() {
        Some(membership) => membership.members().iter().any(|member| member.folder == Some(folder)),
        // It was restored from a backup, and its cluster is not founded yet.
        None => recovered.snapshot.is_some(),
    };
    let mut rest = recovered.entries.iter().skip(recovered.committed().count()).filter_map(command);
    is_filled && !rest.any(|command| Command::is_auth_change(command))
}

impl Batch {
    pub fn last(&self) -> Index {
        self.first.plus(self.entries.len().saturating_sub(1))
    }

    /// The runs to apply, in order.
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

    /// Returns the index of the run's last entry.
    pub fn apply(&self, run: Run, store: &mut Store, observer: &mut impl Observer) -> Result<Index, Unreadable> {
        let last = self.first.plus(run.offsets.end - 1);
        for offset in run.offsets {
            let index = self.first.plus(offset);
            apply_entry(store, (index, &self.entries[offset]), self.request_ids[offset], observer)?;
            if consistency::is_checkpoint(index) || index == self.last() {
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
