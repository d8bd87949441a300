//! Fuzzes the reading of log segments. Each input is read twice: as a whole file, and as the body of a batch with
//! correct checksums.

use std::fs;

use protocol::{FolderId, Index, Mode, Position, Term, Write};
use storage::{Folder, Options};

use super::cluster::Cluster;
use super::within_limit;

/// The size of a segment's header, including the sync marker.
const HEADER_BYTES: usize = 64;
/// The size of the header of each batch.
const HEAD_BYTES: usize = 12;

pub fn check(input: &[u8]) -> bool {
    [false, true].map(|framed| within_limit(input, || storage::check_segment(input, framed)).is_ok()).contains(&true)
}

/// Writes each of `writes` as a separate batch, and returns the resulting segment file.
fn written(writes: &[Write]) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let options = Options { cluster: 1, name: "n1", segment_bytes: 4096, folder: FolderId(1), salt: 1, cache_bytes: 0 };
    let mut log = storage::open(Folder::open(folder.path()).unwrap(), &options).unwrap().log;
    writes.chunks(1).for_each(|batch| log.write(batch).unwrap());
    // Read segment 1, because the founding entry switches the log to its second format and so starts a new segment.
    fs::read(folder.path().join("0000000000000001.log")).unwrap()
}

/// Returns the bodies of all batches in a segment, concatenated.
fn records(segment: &[u8]) -> Vec<u8> {
    let (mut rest, mut records) = (&segment[HEADER_BYTES..], Vec::new());
    while let Some((head, after)) = rest.split_first_chunk::<HEAD_BYTES>() {
        let length = u32::from_le_bytes(*head.first_chunk().unwrap()) as usize;
        records.extend(&after[..length]);
        rest = &after[length.next_multiple_of(4)..];
    }
    records
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut cluster = Cluster::found(Mode::Tree);
    cluster.serve();
    let at = |index| Position { term: Term(1), index: Index(index) };
    let endings = [vec![], vec![Write::Trim(at(2))], vec![Write::Reset(at(40))]];
    let segments = endings.map(|ending| written(&[cluster.writes.clone(), ending].concat()));
    segments.into_iter().flat_map(|segment| [records(&segment), segment]).collect()
}
