//! The file that says whose data folder this is, and in which format.

use protocol::record;

use crate::{Disk, Error};

const FILE: &str = "identity";
const MAGIC: &[u8; 8] = b"EPIRAFTI";
const FORMAT: u32 = 1;

record! {
    pub struct Identity {
        pub cluster: u64,
        pub name: String,
    }
}

impl Identity {
    /// Checks that the folder is this member's, or marks a new folder as such.
    pub(crate) fn claim(&self, disk: &mut impl Disk) -> Result<(), Error> {
        if !disk.list()?.iter().any(|name| name == FILE) {
            let mut content = [&MAGIC[..], &FORMAT.to_le_bytes()].concat();
            rmp_serde::encode::write(&mut content, self).expect("writing to memory");
            content.extend(crc32fast::hash(&content).to_le_bytes());
            return Ok(disk.write_whole(FILE, &content)?);
        }
        let found = Self::decode(&disk.read(FILE)?)?;
        if found.cluster != self.cluster {
            return Err(Error::OtherCluster { found: found.cluster, expected: self.cluster });
        }
        if found.name != self.name {
            return Err(Error::OtherMember { found: found.name, expected: self.name.clone() });
        }
        Ok(())
    }

    fn decode(content: &[u8]) -> Result<Self, Error> {
        let (format, body) = content
            .split_last_chunk::<4>()
            .filter(|(content, checksum)| crc32fast::hash(content).to_le_bytes() == **checksum)
            .and_then(|(content, _)| content.strip_prefix(MAGIC)?.split_first_chunk::<4>())
            .ok_or_else(|| Error::damaged(FILE, "its checksum is wrong"))?;
        match u32::from_le_bytes(*format) {
            found if found > FORMAT => Err(Error::NewerFormat { file: FILE.into(), found, supported: FORMAT }),
            _ => rmp_serde::from_slice(body).map_err(|error| Error::damaged(FILE, error)),
        }
    }
}
