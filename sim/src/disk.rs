//! A folder in memory that loses what was not synced when its power fails.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use rand::{Rng, RngExt};
use store::Disk;

/// Far smaller than a real sector, so that small batches tear too.
const SECTOR: usize = 32;

#[derive(Clone, Default)]
struct File {
    cached: Vec<u8>,
    synced: Vec<u8>,
    /// The stretches written since the last sync.
    dirty: Vec<(usize, usize)>,
}

impl File {
    fn flush(&mut self, start: usize, end: usize) {
        self.synced.resize(self.synced.len().max(end), 0);
        self.synced[start..end].copy_from_slice(&self.cached[start..end]);
    }
}

type Names = BTreeMap<String, Rc<RefCell<File>>>;

#[derive(Default)]
struct State {
    names: Names,
    synced_names: Names,
    /// How many more changes succeed before the process dies.
    fuse: Option<usize>,
    /// What the changes then fail with, if the process lives on.
    failure: Option<io::ErrorKind>,
    full: bool,
    /// How many more syncs succeed before one fails.
    sound_syncs: Option<usize>,
}

/// Clones are handles on the same folder.
#[derive(Clone, Default)]
pub struct MemoryDisk(Rc<RefCell<State>>);

impl MemoryDisk {
    /// Makes every change fail after this many more, or with `None` none.
    pub fn fail_after(&self, changes: Option<usize>) {
        self.0.borrow_mut().fuse = changes;
    }

    pub fn fail_with(&self, failure: io::ErrorKind) {
        self.0.borrow_mut().failure = Some(failure);
    }

    /// While the disk is full no file can grow.
    pub fn set_full(&self, full: bool) {
        self.0.borrow_mut().full = full;
    }

    /// Makes one sync fail. As on Linux, what it should have written can still be read, and no later sync writes it.
    pub fn fail_sync_after(&self, syncs: usize) {
        self.0.borrow_mut().sound_syncs = Some(syncs);
    }

    /// Calls off a failure that has not come yet.
    pub fn mend(&self) {
        self.0.borrow_mut().sound_syncs = None;
    }

    /// A copy of the disk, as a virtual machine's snapshot takes it: without the cache.
    pub fn image(&self, random: &mut impl Rng) -> Self {
        let state = self.0.borrow();
        let mut copies = BTreeMap::new();
        let mut copy = |names: &Names| -> Names {
            let copy = |(name, file): (&String, &Rc<RefCell<File>>)| {
                (name.clone(), copies.entry(Rc::as_ptr(file)).or_insert_with(|| Rc::new((**file).clone())).clone())
            };
            names.iter().map(copy).collect()
        };
        let (names, synced_names) = (copy(&state.names), copy(&state.synced_names));
        let image = Self(Rc::new(State { names, synced_names, ..State::default() }.into()));
        image.lose_power(random);
        image
    }

    /// Keeps none, all, or a random choice of the unsynced sectors.
    pub fn lose_power(&self, random: &mut impl Rng) {
        let state = &mut *self.0.borrow_mut();
        if random.random_bool(0.5) {
            state.synced_names = state.names.clone();
        }
        state.names = state.synced_names.clone();
        for file in state.names.values() {
            let file = &mut *file.borrow_mut();
            let share = [0.0, 0.0, 0.5, 0.9, 1.0][random.random_range(0..5)];
            for (start, end) in std::mem::take(&mut file.dirty) {
                for sector in (start / SECTOR..end.div_ceil(SECTOR)).filter(|_| random.random_bool(share)) {
                    file.flush(start.max(sector * SECTOR), end.min((sector + 1) * SECTOR));
                }
            }
            file.cached = file.synced.clone();
        }
    }

    /// Changes a file behind the store's back.
    pub fn tamper(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let file = self.file(name).expect("a file that exists");
        let file = &mut *file.borrow_mut();
        change(&mut file.cached);
        file.synced = file.cached.clone();
        file.dirty.clear();
    }

    fn file(&self, name: &str) -> io::Result<Rc<RefCell<File>>> {
        self.0.borrow().names.get(name).cloned().ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn change(&self) -> io::Result<()> {
        if let State { fuse: Some(fuse), failure, .. } = &mut *self.0.borrow_mut() {
            *fuse = fuse.checked_sub(1).ok_or(failure.unwrap_or(io::ErrorKind::Other))?;
        }
        Ok(())
    }
}

impl Disk for MemoryDisk {
    fn list(&mut self) -> io::Result<Vec<String>> {
        Ok(self.0.borrow().names.keys().cloned().collect())
    }

    fn read(&mut self, name: &str) -> io::Result<Vec<u8>> {
        Ok(self.file(name)?.borrow().cached.clone())
    }

    fn read_at(&mut self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        io::Read::read(&mut self.file(name)?.borrow().cached.get(offset as usize..).unwrap_or_default(), buffer)
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.change()?;
        self.0.borrow_mut().names.remove(name);
        Ok(())
    }

    fn create(&mut self, name: &str) -> io::Result<()> {
        self.change()?;
        self.0.borrow_mut().names.insert(name.to_owned(), Rc::default());
        Ok(())
    }

    fn write(&mut self, name: &str, offset: u64, data: &[u8]) -> io::Result<()> {
        self.change()?;
        let file = self.file(name)?;
        let file = &mut *file.borrow_mut();
        let room = if self.0.borrow().full { file.cached.len().saturating_sub(offset as usize) } else { usize::MAX };
        let fitting = &data[..data.len().min(room)];
        if !fitting.is_empty() {
            let (start, end) = (offset as usize, offset as usize + fitting.len());
            file.cached.resize(file.cached.len().max(end), 0);
            file.cached[start..end].copy_from_slice(fitting);
            file.dirty.push((start, end));
        }
        if fitting.len() == data.len() { Ok(()) } else { Err(io::ErrorKind::StorageFull.into()) }
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        self.change()?;
        let file = self.file(name)?;
        let file = &mut *file.borrow_mut();
        let dirty = std::mem::take(&mut file.dirty);
        let sound_syncs = self.0.borrow().sound_syncs;
        self.0.borrow_mut().sound_syncs = sound_syncs.and_then(|left| left.checked_sub(1));
        if sound_syncs == Some(0) {
            return Err(io::Error::other("the sync failed"));
        }
        dirty.into_iter().for_each(|(start, end)| file.flush(start, end));
        Ok(())
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.change()?;
        let names = &mut self.0.borrow_mut().names;
        let file = names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        names.insert(to.to_owned(), file);
        Ok(())
    }

    fn sync_folder(&mut self) -> io::Result<()> {
        self.change()?;
        let state = &mut *self.0.borrow_mut();
        state.synced_names = state.names.clone();
        Ok(())
    }
}
