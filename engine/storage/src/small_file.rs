//! Small files that hold one value. Each has a magic number, a format version, the value in MessagePack, and a
//! checksum.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Disk, Error};

/// The name, magic number and format of a small file that holds one value.
#[derive(Clone, Copy)]
pub struct SmallFile {
    pub file: &'static str,
    pub magic: &'static [u8; 8],
    /// The format to write, which is also the newest that can be read.
    pub format: u32,
}

impl SmallFile {
    pub fn write(&self, disk: &mut impl Disk, value: &impl Serialize) -> std::io::Result<()> {
        let mut content = [&self.magic[..], &self.format.to_le_bytes()].concat();
        rmp_serde::encode::write(&mut content, value).expect("writing to memory");
        content.extend(crc32fast::hash(&content).to_le_bytes());
        disk.write_whole(self.file, &content)
    }

    /// Reads and checks the file. It returns `None` if the file does not exist.
    pub fn read<T: DeserializeOwned>(&self, disk: &mut impl Disk) -> Result<Option<T>, Error> {
        if !disk.list()?.iter().any(|name| name == self.file) {
            return Ok(None);
        }
        let content = disk.read(self.file)?;
        let (format, body) = content
            .split_last_chunk::<4>()
            .filter(|(content, checksum)| crc32fast::hash(content).to_le_bytes() == **checksum)
            .and_then(|(content, _)| content.strip_prefix(self.magic)?.split_first_chunk::<4>())
            .ok_or_else(|| Error::damaged(self.file, "its checksum is wrong"))?;
        Error::check_format(self.file, u32::from_le_bytes(*format), self.format)?;
        rmp_serde::from_slice(body).map(Some).map_err(|error| Error::unreadable(self.file, error))
    }
}
