//! A data folder in memory, whose calls never fail. It lets a check use the storage code without a system call.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::sync::{Arc, RwLock};

use kv::{ReadAt, Wait};
use storage::Disk;

#[derive(Clone, Default)]
struct File(Arc<RwLock<Vec<u8>>>);

/// Clones are handles on the same folder.
#[derive(Clone, Default)]
pub struct MemoryFolder(Arc<RwLock<BTreeMap<String, File>>>);

impl MemoryFolder {
    fn file(&self, name: &str) -> io::Result<File> {
        self.0.read().unwrap().get(name).cloned().ok_or_else(|| io::ErrorKind::NotFound.into())
    }
}

impl ReadAt for File {
    fn read_at(&self, offset: u64, buffer: &mut [u8], _: Wait) -> io::Result<()> {
        self.0.read().unwrap().get(offset as usize..).unwrap_or_default().read_exact(buffer)
    }
}

impl Disk for MemoryFolder {
    fn list(&mut self) -> io::Result<Vec<String>> {
        Ok(self.0.read().unwrap().keys().cloned().collect())
    }

    fn read(&mut self, name: &str) -> io::Result<Vec<u8>> {
        Ok(self.file(name)?.0.read().unwrap().clone())
    }

    fn read_at(&mut self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.file(name)?.0.read().unwrap().get(offset as usize..).unwrap_or_default().read(buffer)
    }

    fn open(&mut self, name: &str) -> io::Result<(Box<dyn ReadAt>, u64)> {
        let file = self.file(name)?;
        let size = file.0.read().unwrap().len() as u64;
        Ok((Box::new(file), size))
    }

    fn create(&mut self, name: &str) -> io::Result<()> {
        self.0.write().unwrap().insert(name.to_owned(), File::default());
        Ok(())
    }

    fn write(&mut self, name: &str, offset: u64, data: &[u8]) -> io::Result<()> {
        let file = self.file(name)?;
        let (mut bytes, range) = (file.0.write().unwrap(), offset as usize..offset as usize + data.len());
        if bytes.len() < range.end {
            bytes.resize(range.end, 0);
        }
        bytes[range].copy_from_slice(data);
        Ok(())
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        self.file(name).map(drop)
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        let mut files = self.0.write().unwrap();
        let file = files.remove(from).ok_or(io::ErrorKind::NotFound)?;
        files.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.0.write().unwrap().remove(name);
        Ok(())
    }

    fn sync_folder(&mut self) -> io::Result<()> {
        Ok(())
    }
}
