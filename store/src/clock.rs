//! The file in which a member keeps the token clock across restarts. Earlier releases ignore it.

use std::io;

use crate::Disk;

const FILE: &str = "token-clock";
const MAGIC: &[u8; 8] = b"EPIRAFTC";
const FORMAT: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavedClock {
    /// Tells one boot of a machine from every other. It is zero if that is unknown.
    pub boot: u64,
    /// The clock's reading less the time since that boot, in milliseconds.
    pub offset: i64,
    /// A reading that the clock had not reached. The file is written again before it does.
    pub horizon: u64,
    pub is_confirmed: bool,
}

impl SavedClock {
    /// `None` if the file is missing or fails its check. That is no damage to the folder: peers know the clock too.
    pub fn read(disk: &mut impl Disk) -> io::Result<Option<Self>> {
        if !disk.list()?.iter().any(|name| name == FILE) {
            return Ok(None);
        }
        Ok(Self::decode(&disk.read(FILE)?))
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (content, checksum) = bytes.split_last_chunk::<4>()?;
        let numbers = content.strip_prefix(MAGIC)?.strip_prefix(&FORMAT.to_le_bytes())?;
        let (&[boot, offset, horizon, flags], []) = numbers.as_chunks() else { return None };
        (crc32fast::hash(content).to_le_bytes() == *checksum).then(|| Self {
            boot: u64::from_le_bytes(boot),
            offset: i64::from_le_bytes(offset),
            horizon: u64::from_le_bytes(horizon),
            is_confirmed: u64::from_le_bytes(flags) & 1 != 0,
        })
    }

    /// The content lies within one sector and is written in place, so it is never torn, and its sync has no metadata
    /// to write. Set `is_first` unless an earlier call by this process has succeeded.
    pub fn write(&self, disk: &mut impl Disk, is_first: bool) -> io::Result<()> {
        let numbers = [self.boot, self.offset as u64, self.horizon, self.is_confirmed.into()].map(u64::to_le_bytes);
        let mut content = [&MAGIC[..], &FORMAT.to_le_bytes(), numbers.as_flattened()].concat();
        content.extend(crc32fast::hash(&content).to_le_bytes());
        if is_first && Self::read(disk)?.is_none() {
            disk.create(FILE)?;
        }
        disk.write(FILE, 0, &content)?;
        disk.sync(FILE)?;
        if is_first { disk.sync_folder() } else { Ok(()) }
    }
}
