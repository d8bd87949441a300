//! The byte layout of a value file: a header, the values, a row for each record, and the length of the rows.
//!
//! A value file never changes. Its id is the hash of its rows, and each row holds the checksum of its value, so the
//! file's name vouches for every byte that is ever read from it.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;

use kv::{Address, Record, ValueFile, Wait};
use xxhash_rust::xxh3::xxh3_64;

use crate::Error;

/// The magic number, and format 3.
const HEADER: &[u8; 12] = b"EPIRAFTV\x03\0\0\0";
const FOOTER_BYTES: u64 = 4;
/// A file ends once its rows take this much, because they are held in memory while the file is written or read.
pub(crate) const ROWS_BYTES: usize = 8 << 20;
/// The longest rows that a reader accepts. The last row may pass [`ROWS_BYTES`] by the length of a key.
const MAX_ROWS_BYTES: u64 = 64 << 20;
const BUFFER_BYTES: usize = 256 << 10;

pub(crate) fn name(id: u64) -> String {
    format!("{id:016x}.values")
}

/// Parses a value file's id from its name. It returns `None` for any other file.
pub(crate) fn id(name: &str) -> Option<u64> {
    u64::from_str_radix(name.strip_suffix(".values")?, 16).ok().filter(|&id| self::name(id) == name)
}

/// Writes one value file.
pub(crate) struct Writer<W: Write> {
    output: BufWriter<W>,
    rows: Vec<u8>,
    /// The offset of the next value.
    offset: u64,
}

impl<W: Write> Writer<W> {
    pub fn new(output: W) -> io::Result<Self> {
        let mut output = BufWriter::with_capacity(BUFFER_BYTES, output);
        output.write_all(HEADER)?;
        Ok(Self { output, rows: Vec::new(), offset: HEADER.len() as u64 })
    }

    /// Whether the file has reached `file_bytes`, or has as many rows as it may have.
    pub fn is_full(&self, file_bytes: u64) -> bool {
        self.offset + self.rows.len() as u64 >= file_bytes || self.rows.len() >= ROWS_BYTES
    }

    /// Adds a record, and returns the offset of its value.
    pub fn add(&mut self, record: &Record, value: &[u8]) -> io::Result<u32> {
        let offset = u32::try_from(self.offset).map_err(io::Error::other)?;
        record.write_row(&mut self.rows)?;
        if !record.is_inline() {
            self.output.write_all(value)?;
            self.offset += value.len() as u64;
        }
        Ok(offset)
    }

    /// Passes on the values that are buffered, and returns the output.
    pub fn flushed(&mut self) -> io::Result<&mut W> {
        self.output.flush().map(|()| self.output.get_mut())
    }

    /// Writes the rows, and returns the file's id.
    pub fn finish(mut self) -> io::Result<u64> {
        self.output.write_all(&self.rows)?;
        self.output.write_all(&(self.rows.len() as u32).to_le_bytes())?;
        self.output.flush().map(|()| xxh3_64(&self.rows))
    }
}

fn read(file: &ValueFile, offset: u64, length: u64) -> Result<Vec<u8>, Error> {
    let mut bytes = vec![0; length as usize];
    match file.reader.read_at(offset, &mut bytes, Wait::ForDisk) {
        Ok(()) => Ok(bytes),
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            Err(Error::damaged(&name(file.id), "it is cut short"))
        }
        Err(error) => Err(io::Error::new(error.kind(), format!("cannot read `{}`: {error}", name(file.id))).into()),
    }
}

/// Reads every byte of a file, to find out whether the disk can.
pub(crate) fn read_through(file: &ValueFile) -> Result<(), Error> {
    let mut offsets = (0..file.bytes).step_by(BUFFER_BYTES);
    offsets.try_for_each(|offset| read(file, offset, (file.bytes - offset).min(BUFFER_BYTES as u64)).map(drop))
}

/// Reads and checks the header and the rows of a file. Returns the offset at which the rows begin, and their bytes.
pub(crate) fn read_rows(file: &ValueFile) -> Result<(u64, Vec<u8>), Error> {
    let damaged = |cause| Error::damaged(&name(file.id), cause);
    let end = file.bytes.checked_sub(FOOTER_BYTES).ok_or_else(|| damaged("it is cut short"))?;
    let length = read(file, end, FOOTER_BYTES)?.iter().rev().fold(0, |length, &byte| length << 8 | u64::from(byte));
    let start = end.checked_sub(length).filter(|_| length <= MAX_ROWS_BYTES);
    let start = start.ok_or_else(|| damaged("its rows have an impossible length"))?;
    let rows = read(file, start, length)?;
    if xxh3_64(&rows) != file.id || read(file, 0, HEADER.len() as u64)? != HEADER {
        return Err(damaged("its header or its rows fail their checksum"));
    }
    Ok((start, rows))
}

/// Calls `visitor` with the number and the record of each row, without reading any value that is not inline.
pub(crate) fn each_record(
    file: &Arc<ValueFile>,
    mut visitor: impl FnMut(u32, Record) -> Result<(), Error>,
) -> Result<(), Error> {
    let (values_end, rows) = read_rows(file)?;
    let (mut rows, mut offset) = (&rows[..], HEADER.len() as u64);
    let mismatch = || Error::damaged(&name(file.id), "its rows do not match its size or the manifest");
    for row in 0..file.rows {
        let address = Address { file: file.clone(), row, offset: offset.try_into().map_err(|_| mismatch())? };
        let record = Record::read_row(&mut rows, address).map_err(|cause| Error::damaged(&name(file.id), cause))?;
        offset += if record.is_inline() { 0 } else { record.value_len() as u64 };
        if offset > values_end {
            return Err(mismatch());
        }
        visitor(row, record)?;
    }
    if rows.is_empty() && offset == values_end { Ok(()) } else { Err(mismatch()) }
}
