//! Reading ahead. Values lie on disk in the order they were written, so reading them in key order jumps between files.
//! Announcing the next reads in address order lets the disk work on many of them at once.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::record::Record;

/// The most values, and the most bytes, that are announced at a time.
const WINDOW_VALUES: usize = 512;
const WINDOW_BYTES: usize = 2 << 20;

/// Announces the reads of the values at the start of `records`, and returns how many records that covers. It may block.
pub fn prefetch<'a>(records: impl IntoIterator<Item = &'a Arc<Record>>) -> usize {
    let (mut covered, mut bytes, mut ranges) = (0, 0, Vec::new());
    for record in records.into_iter().take(WINDOW_VALUES) {
        if bytes >= WINDOW_BYTES {
            break;
        }
        (covered, bytes) = (covered + 1, bytes + record.value_len());
        let address = record.address().filter(|_| record.value_in_memory().is_none());
        ranges.extend(address.map(|at| (at.file, u64::from(at.offset), u64::from(at.offset) + record.length as u64)));
    }
    ranges.sort_unstable_by_key(|(file, start, _)| (file.id, *start));
    for run in ranges.chunk_by(|(file, _, end), (next, start, _)| Arc::ptr_eq(file, next) && start <= end) {
        let ((file, start, _), end) = (&run[0], run[run.len() - 1].2);
        file.reader.prefetch(*start, end - start);
    }
    covered
}

/// Yields the same records, and keeps announcing the reads of the values that are about to come.
pub fn reading_ahead<'a>(mut records: impl Iterator<Item = &'a Arc<Record>>) -> impl Iterator<Item = &'a Arc<Record>> {
    let (mut queue, mut announced) = (VecDeque::new(), 0);
    std::iter::from_fn(move || {
        if announced == 0 {
            queue.extend(records.by_ref().take(WINDOW_VALUES - queue.len()));
            announced = prefetch(queue.iter().copied());
        }
        announced = announced.saturating_sub(1);
        queue.pop_front()
    })
}
