//! Reads and writes the numbers and length-prefixed fields of a saved store.

use std::io::{self, Read, Write};

use crate::MAX_REVISION;

/// Fails with an `InvalidData` error that says `otherwise`, unless `holds` is true.
pub(crate) fn require(holds: bool, otherwise: &str) -> io::Result<()> {
    if holds { Ok(()) } else { Err(io::Error::new(io::ErrorKind::InvalidData, otherwise)) }
}

/// Writes a byte string, prefixed with its length as a `u32`.
pub(crate) fn write_field(output: &mut dyn Write, field: &[u8]) -> io::Result<()> {
    output.write_all(&u32::try_from(field.len()).map_err(io::Error::other)?.to_le_bytes())?;
    output.write_all(field)
}

/// A reader of a saved store.
pub(crate) struct Input<'a> {
    bytes: &'a mut dyn Read,
    /// The buffer that [`Self::field`] reuses.
    field: Vec<u8>,
}

impl<'a> Input<'a> {
    pub fn new(bytes: &'a mut dyn Read) -> Self {
        Self { bytes, field: Vec::new() }
    }

    pub fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut array = [0; N];
        self.bytes.read_exact(&mut array)?;
        Ok(array)
    }

    /// Reads a revision, version or count, and checks that it lies between `least` and [`MAX_REVISION`].
    pub fn number(&mut self, least: i64) -> io::Result<i64> {
        let number = i64::from_le_bytes(self.array()?);
        require((least..=MAX_REVISION).contains(&number), "a revision or version is out of range")?;
        Ok(number)
    }

    /// Reads a length-prefixed byte string. The buffer grows only as bytes arrive, so a corrupt length cannot cause a
    /// huge allocation.
    pub fn field(&mut self) -> io::Result<&[u8]> {
        let length = u64::from(u32::from_le_bytes(self.array()?));
        self.field.clear();
        if (&mut *self.bytes).take(length).read_to_end(&mut self.field)? as u64 != length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(&self.field)
    }
}
