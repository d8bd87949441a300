//! The byte layout of a snapshot, which backups also use: a magic number and a format, then checksummed blocks, of
//! which the last is empty.
//!
//! The first block holds the [`SnapshotHeader`]. The others hold the whole state, or a checkpoint's manifest.

use std::io::{self, Read, Write};

use protocol::{SnapshotFormat, SnapshotHeader};

use crate::Error;

const MAGIC: &[u8; 8] = b"EPIRAFTS";
/// The newest format of a whole snapshot. Format 2 adds [`protocol::TermNonces`], the random numbers that identify each term, to
/// the header. It has its own number so that release 0.1.0 refuses the file and does not silently drop the nonces.
const WHOLE_FORMAT: u32 = 2;
/// The format whose blocks hold the manifest of a checkpoint.
const CHECKPOINT_FORMAT: u32 = 3;
/// The longest block that a reader accepts, which bounds the memory that reading takes.
const MAX_BLOCK_BYTES: usize = 1 << 20;
const BLOCK_BYTES: usize = 256 << 10;

/// Returns the checksum of a block. It continues from the previous block's checksum, so reordered blocks, or blocks
/// from another file, are detected.
fn chained(previous: u32, data: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(previous);
    hasher.update(&(data.len() as u32).to_le_bytes());
    hasher.update(data);
    hasher.finalize()
}

/// Splits the bytes written to it into checksummed blocks.
struct Writer<W> {
    output: W,
    block: Vec<u8>,
    checksum: u32,
}

impl<W: Write> Writer<W> {
    fn end_block(&mut self) -> io::Result<()> {
        self.checksum = chained(self.checksum, &self.block);
        self.output.write_all([(self.block.len() as u32).to_le_bytes(), self.checksum.to_le_bytes()].as_flattened())?;
        self.output.write_all(&self.block)?;
        self.block.clear();
        Ok(())
    }
}

impl<W: Write> Write for Writer<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if self.block.len() == BLOCK_BYTES {
            self.end_block()?;
        }
        let taken = data.len().min(BLOCK_BYTES - self.block.len());
        self.block.extend_from_slice(&data[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes a whole snapshot, with the state that `save` produces.
pub fn write(
    output: impl Write,
    head: &SnapshotHeader,
    save: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    write_as(SnapshotFormat::Whole, output, head, save)
}

/// Returns how many bytes [`write()`] produces for a state of `state_bytes`.
pub fn size(head: &SnapshotHeader, state_bytes: u64) -> u64 {
    let mut empty = Vec::new();
    write(&mut empty, head, |_| Ok(())).expect("writing to memory");
    empty.len() as u64 + state_bytes + 8 * state_bytes.div_ceil(BLOCK_BYTES as u64)
}

/// Writes a snapshot in either format.
pub fn write_as(
    format: SnapshotFormat,
    mut output: impl Write,
    head: &SnapshotHeader,
    save: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let format = match format {
        SnapshotFormat::Whole if head.term_nonces.is_empty() => 1,
        SnapshotFormat::Whole => WHOLE_FORMAT,
        SnapshotFormat::Checkpoint => CHECKPOINT_FORMAT,
    };
    let header = [&MAGIC[..], &format.to_le_bytes()].concat();
    let checksum = crc32fast::hash(&header);
    output.write_all(&[&header[..], &checksum.to_le_bytes()].concat())?;
    let mut writer = Writer { output, block: rmp_serde::to_vec(head).expect("writing to memory"), checksum };
    writer.end_block()?;
    save(&mut writer)?;
    if !writer.block.is_empty() {
        writer.end_block()?;
    }
    writer.end_block()?;
    writer.output.flush()
}

/// Checks the blocks of a snapshot, and yields their content as one stream.
struct Reader<R> {
    input: R,
    block: Vec<u8>,
    /// How many bytes of `block` have been consumed.
    taken: usize,
    checksum: u32,
    /// The error from reading the file or checking its checksums, if any. It is stored here, and not only returned to
    /// the state's decoder, so that a damaged file can be told from an intact state that the decoder does not
    /// understand.
    failure: Option<io::Error>,
}

fn invalid(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

impl<R: Read> Reader<R> {
    fn read_u32(&mut self) -> io::Result<u32> {
        let mut bytes = [0; 4];
        self.input.read_exact(&mut bytes)?;
        Ok(u32::from_le_bytes(bytes))
    }

    fn header(&mut self) -> io::Result<u32> {
        let mut magic = [0; 8];
        self.input.read_exact(&mut magic)?;
        if magic != *MAGIC {
            return Err(invalid("it is not an epiraft snapshot"));
        }
        let format = self.read_u32()?;
        self.checksum = crc32fast::hash(&[&magic[..], &format.to_le_bytes()].concat());
        if self.read_u32()? == self.checksum { Ok(format) } else { Err(invalid("its header fails its checksum")) }
    }

    fn next_block(&mut self) -> io::Result<()> {
        let (length, checksum) = (self.read_u32()? as usize, self.read_u32()?);
        if length > MAX_BLOCK_BYTES {
            return Err(invalid("a block has an impossible length"));
        }
        self.block.resize(length, 0);
        self.input.read_exact(&mut self.block)?;
        (self.taken, self.checksum) = (0, chained(self.checksum, &self.block));
        if self.checksum != checksum {
            return Err(invalid("a block fails its checksum"));
        }
        if length == 0 && self.input.read(&mut [0])? > 0 {
            return Err(invalid("it has extra bytes after its last block"));
        }
        Ok(())
    }
}

impl<R: Read> Read for Reader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.failure.is_none() && self.taken == self.block.len() && !self.block.is_empty() {
            self.failure = self.next_block().err();
        }
        if self.failure.is_some() {
            return Err(invalid("the snapshot cannot be read"));
        }
        let count = (&self.block[self.taken..]).read(buffer)?;
        self.taken += count;
        Ok(count)
    }
}

/// Classifies an error from reading a snapshot as damage to the file or as an I/O error.
fn failed(file: &str, error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => Error::damaged(file, "it is cut short"),
        io::ErrorKind::InvalidData => Error::damaged(file, error),
        _ => Error::Io(error),
    }
}

fn read_to_state<R: Read>(file: &str, input: R) -> Result<(SnapshotHeader, SnapshotFormat, Reader<R>), Error> {
    let mut reader = Reader { input, block: Vec::new(), taken: 0, checksum: 0, failure: None };
    let format = reader.header().map_err(|error| failed(file, error))?;
    Error::check_format(file, format, CHECKPOINT_FORMAT)?;
    let format = if format == CHECKPOINT_FORMAT { SnapshotFormat::Checkpoint } else { SnapshotFormat::Whole };
    reader.next_block().map_err(|error| failed(file, error))?;
    let head = rmp_serde::from_slice(&reader.block).map_err(|error| Error::unreadable(file, error))?;
    reader.taken = reader.block.len();
    Ok((head, format, reader))
}

/// Reads and checks only the header of a snapshot, and not its state.
pub(crate) fn read_head(file: &str, input: impl Read) -> Result<(SnapshotHeader, SnapshotFormat), Error> {
    read_to_state(file, input).map(|(head, format, _)| (head, format))
}

/// Reads and checks a whole snapshot, and calls `load` to decode its state. `file` is the name to use in errors.
pub fn read<S>(
    file: &str,
    input: impl Read,
    load: impl FnOnce(&mut dyn Read) -> io::Result<S>,
) -> Result<(SnapshotHeader, S), Error> {
    read_any(file, input, |format, state| match format {
        SnapshotFormat::Whole => load(state),
        SnapshotFormat::Checkpoint => Err(invalid("it holds only the manifest of a data folder's checkpoint")),
    })
}

/// Like [`read`], for a snapshot in either format.
pub(crate) fn read_any<S>(
    file: &str,
    input: impl Read,
    load: impl FnOnce(SnapshotFormat, &mut dyn Read) -> io::Result<S>,
) -> Result<(SnapshotHeader, S), Error> {
    let (head, format, mut reader) = read_to_state(file, input)?;
    let state = load(format, &mut reader).and_then(|state| match reader.read(&mut [0])? {
        0 => Ok(state),
        _ => Err(invalid("it has extra bytes after the state")),
    });
    match (reader.failure, state) {
        (Some(failure), _) => Err(failed(file, failure)),
        (None, state) => Ok((head, state.map_err(|error| Error::unreadable(file, error))?)),
    }
}
