//! Reads the stored values that a command needs: those that it compares, and those that its puts keep.

use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;

use crate::{Address, Command, KeyRange, LeaseId, Operation, Put, Record, Revision, Store, Target, ValueError, Wait};

/// The values that the puts of one command need besides their own.
pub(crate) struct PutValues {
    /// The length of the encoded command.
    pub command_bytes: usize,
    /// For each put that keeps a value, its key, and what it needs of that value.
    pub kept: Vec<(Bytes, Kept)>,
}

pub(crate) enum Kept {
    Value(Bytes),
    /// The value has passed its check at this address, and the new version has this hash. The bytes are not held, because
    /// a short txn can keep hundreds of megabytes.
    OnDisk(Address, u64),
}

/// Returns the create revision, mod revision and version, and the lease, of the version that a put writes over `present`.
pub(crate) fn next_version(present: Option<&Arc<Record>>, put: &Put, revision: Revision) -> ([i64; 3], LeaseId) {
    let (created, version) = present.map_or((revision, 1), |it| (it.create_revision, it.version + 1));
    ([created, revision, version], present.filter(|_| put.keep_lease).map_or(put.lease, |record| record.lease))
}

impl Store {
    /// Reads every value that applying the command to this store may need. A member calls this before it proposes the
    /// command, so that a value which cannot be read fails that one call, and does not stop the log from being applied.
    pub fn read_needed_values(&self, command: &Command, wait: Wait) -> Result<(), ValueError> {
        let (mut ranges, mut result) = (Vec::new(), Ok(()));
        let kept = |put: &Put| put.keep_value.then(|| KeyRange::single(put.key.clone()));
        match command {
            Command::Put(put) => ranges.extend(kept(put)),
            Command::Txn(txn) => txn.each(&mut |txn| {
                let compared = txn.compares.iter().filter(|compare| matches!(compare.target, Target::Value(_)));
                ranges.extend(compared.map(|compare| compare.keys.clone()));
                let operations = txn.success.iter().chain(&txn.failure);
                ranges.extend(operations.filter_map(|it| if let Operation::Put(put) = it { kept(put) } else { None }));
            }),
            _ => {}
        }
        for keys in ranges {
            // A range may hold any number of values, so reading it may take long even if they are all in memory.
            if wait == Wait::Never && !keys.end.is_empty() {
                return Err(ValueError::WouldBlock);
            }
            self.visit(&keys, self.revision, |record| {
                result = record.value(wait).map(drop);
                if result.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            });
            result?;
        }
        Ok(())
    }

    /// Reads the values that the puts keep. That comes before the first change, so that a failed read changes nothing.
    pub(crate) fn put_values<'a>(
        &self,
        puts: impl IntoIterator<Item = &'a Put>,
        command_bytes: usize,
    ) -> Result<PutValues, ValueError> {
        let keeping = Vec::from_iter(puts.into_iter().filter(|put| put.keep_value));
        let mut kept = Vec::new();
        for (put, record) in keeping.iter().filter_map(|put| Some((put, self.get(&put.key)?))) {
            // The API refuses a txn that writes a key twice, but a command in the log may do so.
            let is_only = keeping.iter().filter(|other| other.key == put.key).count() == 1;
            // The copy on disk is shared only if it has just been read, because a cached value may be its last good copy.
            let address = record.address().filter(|_| is_only && !record.is_inline());
            let on_disk = address.and_then(|address| Some((record.read_at(&address, Wait::ForDisk).ok()?, address)));
            kept.push((
                put.key.clone(),
                match on_disk {
                    Some((value, address)) => {
                        let (numbers, lease) = next_version(Some(record), put, self.revision + 1);
                        let hash = Record::new(record.key.clone(), value, numbers, lease).hash();
                        Kept::OnDisk(Address { row: Address::NO_ROW, ..address }, hash)
                    }
                    None => Kept::Value(record.value_once(Wait::ForDisk)?),
                },
            ));
        }
        Ok(PutValues { command_bytes, kept })
    }
}
