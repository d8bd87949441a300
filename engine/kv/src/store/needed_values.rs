//! Reads the stored values that a command needs: those that it compares, and those that its puts keep.

use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;

use crate::{Command, KeyRange, Operation, Put, Record, Store, Target, ValueError, Wait};

/// The values that the puts of one command need besides their own.
pub(crate) struct PutValues {
    /// The length of the encoded command.
    pub command_bytes: usize,
    /// The current version of each key whose value a put keeps, with that value.
    pub kept: Vec<(Arc<Record>, Bytes)>,
    /// Those of the kept versions whose copies on disk have passed their checksums.
    pub checked_on_disk: Vec<Arc<Record>>,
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
        let present = puts.into_iter().filter(|put| put.keep_value).filter_map(|put| self.get(&put.key));
        let mut values = PutValues { command_bytes, kept: Vec::new(), checked_on_disk: Vec::new() };
        for record in present {
            let address = record.address().filter(|_| !record.is_inline());
            let on_disk = address.and_then(|address| record.read_at(&address, Wait::ForDisk).ok());
            values.checked_on_disk.extend(on_disk.is_some().then(|| record.clone()));
            values.kept.push((record.clone(), on_disk.map_or_else(|| record.value_once(Wait::ForDisk), Ok)?));
        }
        Ok(values)
    }
}
