//! A snapshot as the bytes that a peer downloads. A whole snapshot is its one file. A checkpoint is the length of its
//! manifest (u64), the manifest, and then each value file in the manifest's order.

use std::io;
use std::sync::{Arc, Weak};

use kv::{ReadAt, ValueFile, Wait};
use protocol::message::TransferId;
use protocol::{Position, SnapshotFormat};
use xxhash_rust::xxh3::xxh3_64;

use crate::cursor::Cursor;
use crate::manifest::Manifest;
use crate::{Disk, Error, Snapshots, snapshot, snapshots, value_file};

enum Part {
    Bytes(Vec<u8>),
    Whole(Box<dyn ReadAt>),
    Values(Arc<ValueFile>),
}

/// The open files of a snapshot. They stay readable after a newer snapshot has replaced them.
pub(super) struct Outgoing {
    pub transfer: TransferId,
    pub size: u64,
    /// Each part, with the offset in the transfer at which it ends.
    parts: Vec<(u64, Part)>,
}

impl Outgoing {
    /// Opens the newest snapshot in the folder. `position` is set as soon as it is known, even if a later step fails.
    pub fn newest<D: Disk>(snapshots: &mut Snapshots<D>, position: &mut Position) -> Result<Self, Error> {
        let installed = snapshots.installed.clone();
        let installed = installed.lock();
        position.index = snapshots.newest()?.ok_or_else(|| Error::damaged("*.snap", "it is missing"))?;
        let name = snapshots::name(position.index);
        let head = snapshot::read_head(&name, Cursor::new(&mut snapshots.disk, &name, 0));
        snapshots.disk.close();
        let (head, format) = head?;
        *position = head.position;
        if format == SnapshotFormat::Whole {
            let (file, size) = snapshots.disk.open(&name)?;
            return Ok(Self { transfer: (head.position, 0), size, parts: vec![(size, Part::Whole(file))] });
        }
        let bytes = snapshots.disk.read(&name)?;
        let (_, manifest) = snapshot::read_any(&name, &bytes[..], |_, input| Manifest::read(input))?;
        let start = [&(bytes.len() as u64).to_le_bytes(), &bytes[..]].concat();
        let (transfer, mut size) = ((head.position, xxh3_64(&bytes).max(1)), start.len() as u64);
        let mut parts = vec![(size, Part::Bytes(start))];
        for entry in manifest.files {
            let file = match installed.get(&entry.id).and_then(|(file, _)| Weak::upgrade(file)) {
                Some(open) => open,
                None => snapshots.open_values(&value_file::name(entry.id), entry.id, entry.rows)?,
            };
            size = size.saturating_add(entry.bytes);
            parts.push((size, Part::Values(file)));
        }
        Ok(Self { transfer, size, parts })
    }

    /// Reads `length` bytes from `offset` on, or fewer at the end of the transfer.
    pub fn read(&self, mut offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut data = vec![0; (self.size - offset).min(length as u64) as usize];
        let mut rest = &mut data[..];
        while !rest.is_empty() {
            let at = self.parts.partition_point(|(end, _)| *end <= offset);
            let (within, (end, part)) = (offset - at.checked_sub(1).map_or(0, |at| self.parts[at].0), &self.parts[at]);
            let (piece, later) = rest.split_at_mut((end - offset).min(rest.len() as u64) as usize);
            match part {
                Part::Bytes(bytes) => piece.copy_from_slice(&bytes[within as usize..][..piece.len()]),
                Part::Whole(file) => file.read_at(within, piece, Wait::ForDisk)?,
                Part::Values(file) => file.reader.read_at(within, piece, Wait::ForDisk)?,
            }
            (offset, rest) = (offset + piece.len() as u64, later);
        }
        Ok(data)
    }
}
