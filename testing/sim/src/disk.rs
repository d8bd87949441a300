//! A data folder in memory. It loses unsynced data when its power fails, and its calls can be made to fail.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use kv::{ReadAt, Wait};
use parking_lot::RwLock;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};
use storage::Disk;

/// The unit in which a write can tear. It is far smaller than a real sector, so that small batches tear too.
const SECTOR: usize = 32;

/// `EIO`, `ESTALE`, `EBADMSG` and `EUCLEAN`.
const ERROR_CODES: [i32; 4] = [5, 116, 74, 117];

/// The probability that each kind of call fails. A failed call never changes a byte that was already synced.
#[derive(Clone, Copy, Debug, Default)]
pub struct IoFaults {
    /// Reading a file, and listing the folder.
    pub reads: f64,
    /// Writing, creating, renaming and removing a file. A failed write may have written its first sectors.
    pub writes: f64,
    /// Syncing a file or the folder.
    pub syncs: f64,
}

#[derive(Clone, Default)]
struct File {
    cached: Vec<u8>,
    synced: Vec<u8>,
    /// The byte ranges that were written since the last sync.
    dirty: Vec<(usize, usize)>,
}

impl File {
    fn flush(&mut self, start: usize, end: usize) {
        self.synced.resize(self.synced.len().max(end), 0);
        self.synced[start..end].copy_from_slice(&self.cached[start..end]);
    }
}

type Names = BTreeMap<String, Arc<RwLock<File>>>;

#[derive(Default)]
struct State {
    names: Names,
    synced_names: Names,
    /// How many more changes succeed before the process dies.
    changes_left: Option<usize>,
    /// The error that changes return after that, for tests in which the process survives.
    failure: Option<io::ErrorKind>,
    full: bool,
    /// How many more syncs succeed before one fails.
    syncs_before_failure: Option<usize>,
    faults: Option<(IoFaults, Xoshiro256PlusPlus)>,
    /// How many calls have failed because of `faults`.
    failed_calls: u64,
}

/// A simulated data folder. Clones are handles on the same folder.
#[derive(Clone, Default)]
pub struct MemoryDisk(Arc<RwLock<State>>);

impl MemoryDisk {
    /// Lets this many more changes succeed, and fails every later one. `None` lets all changes succeed again.
    pub fn fail_after(&self, changes: Option<usize>) {
        self.0.write().changes_left = changes;
    }

    pub fn fail_with(&self, failure: io::ErrorKind) {
        self.0.write().failure = Some(failure);
    }

    /// While the disk is full no file can grow.
    pub fn set_full(&self, full: bool) {
        self.0.write().full = full;
    }

    /// Lets `syncs` more syncs succeed, and fails the next. As on Linux, the data of the failed sync can still be read,
    /// but no later sync writes it to the disk.
    pub fn fail_sync_after(&self, syncs: usize) {
        self.0.write().syncs_before_failure = Some(syncs);
    }

    /// Makes calls fail at random, until the disk is mended.
    pub fn set_faults(&self, faults: IoFaults, seed: u64) {
        self.0.write().faults = Some((faults, Xoshiro256PlusPlus::seed_from_u64(seed)));
    }

    /// Runs `work` without the random faults.
    pub(crate) fn without_faults<T>(&self, work: impl FnOnce() -> T) -> T {
        let faults = self.0.write().faults.take();
        let result = work();
        self.0.write().faults = faults;
        result
    }

    pub fn has_faults(&self) -> bool {
        self.0.read().faults.is_some()
    }

    pub fn failed_calls(&self) -> u64 {
        self.0.read().failed_calls
    }

    /// Ends the random faults, and cancels a sync failure that is still pending.
    pub fn mend(&self) {
        let state = &mut *self.0.write();
        (state.syncs_before_failure, state.faults) = (None, None);
    }

    /// The names of the files, in order. This is the simulator's own view, which no fault affects.
    pub fn names(&self) -> Vec<String> {
        self.0.read().names.keys().cloned().collect()
    }

    /// The content of a file. This is the simulator's own view, which no fault affects.
    pub fn content(&self, name: &str) -> io::Result<Vec<u8>> {
        Ok(self.file(name)?.read().cached.clone())
    }

    /// Copies the disk as a snapshot of a virtual machine does, without the page cache.
    pub fn image(&self, random: &mut impl Rng) -> Self {
        let state = self.0.read();
        let mut copies = BTreeMap::new();
        let mut copy = |names: &Names| -> Names {
            let copy = |(name, file): (&String, &Arc<RwLock<File>>)| {
                (
                    name.clone(),
                    copies
                        .entry(Arc::as_ptr(file))
                        .or_insert_with(|| Arc::new(RwLock::new(file.read().clone())))
                        .clone(),
                )
            };
            names.iter().map(copy).collect()
        };
        let (names, synced_names) = (copy(&state.names), copy(&state.synced_names));
        let image = Self(Arc::new(State { names, synced_names, ..State::default() }.into()));
        image.lose_power(random);
        image
    }

    /// Simulates a power cut. Each file keeps none, all or a random choice of its unsynced sectors.
    pub fn lose_power(&self, random: &mut impl Rng) {
        let state = &mut *self.0.write();
        if random.random_bool(0.5) {
            state.synced_names = state.names.clone();
        }
        state.names = state.synced_names.clone();
        for file in state.names.values() {
            let file = &mut *file.write();
            let share = [0.0, 0.0, 0.5, 0.9, 1.0][random.random_range(0..5)];
            for (start, end) in std::mem::take(&mut file.dirty) {
                for sector in (start / SECTOR..end.div_ceil(SECTOR)).filter(|_| random.random_bool(share)) {
                    file.flush(start.max(sector * SECTOR), end.min((sector + 1) * SECTOR));
                }
            }
            file.cached = file.synced.clone();
        }
    }

    /// Changes a file without the knowledge of the storage code.
    pub fn tamper(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let file = self.file(name).expect("a file that exists");
        let file = &mut *file.write();
        change(&mut file.cached);
        file.synced = file.cached.clone();
        file.dirty.clear();
    }

    fn file(&self, name: &str) -> io::Result<Arc<RwLock<File>>> {
        self.0.read().names.get(name).cloned().ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    /// Fails at random, with the probability that `share` selects from the current faults.
    fn fault(&self, share: fn(&IoFaults) -> f64) -> io::Result<()> {
        let State { faults: Some((faults, random)), failed_calls, .. } = &mut *self.0.write() else {
            return Ok(());
        };
        if !random.random_bool(share(faults)) {
            return Ok(());
        }
        *failed_calls += 1;
        Err(io::Error::from_raw_os_error(ERROR_CODES[random.random_range(0..ERROR_CODES.len())]))
    }

    /// Draws how many of its `sectors` a failing call has handled before the failure.
    fn sectors_done(&self, sectors: usize) -> usize {
        self.0.write().faults.as_mut().map_or(0, |(_, random)| random.random_range(0..=sectors))
    }

    fn change_names(&self) -> io::Result<()> {
        self.change()?;
        self.fault(|faults| faults.writes)
    }

    /// Counts a change against the limit of [`Self::fail_after`], and fails if the limit is used up.
    fn change(&self) -> io::Result<()> {
        if let State { changes_left: Some(changes_left), failure, .. } = &mut *self.0.write() {
            *changes_left = changes_left.checked_sub(1).ok_or(failure.unwrap_or(io::ErrorKind::Other))?;
        }
        Ok(())
    }
}

/// A file that stays readable after its name is gone.
struct OpenFile {
    disk: MemoryDisk,
    file: Arc<RwLock<File>>,
}

impl ReadAt for OpenFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8], _: Wait) -> io::Result<()> {
        self.disk.fault(|faults| faults.reads)?;
        io::Read::read_exact(&mut self.file.read().cached.get(offset as usize..).unwrap_or_default(), buffer)
    }
}

impl Disk for MemoryDisk {
    fn list(&mut self) -> io::Result<Vec<String>> {
        self.fault(|faults| faults.reads)?;
        Ok(self.names())
    }

    fn read(&mut self, name: &str) -> io::Result<Vec<u8>> {
        self.fault(|faults| faults.reads)?;
        self.content(name)
    }

    fn read_at(&mut self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.fault(|faults| faults.reads)?;
        io::Read::read(&mut self.file(name)?.read().cached.get(offset as usize..).unwrap_or_default(), buffer)
    }

    fn open(&mut self, name: &str) -> io::Result<(Box<dyn ReadAt>, u64)> {
        self.fault(|faults| faults.reads)?;
        let file = self.file(name)?;
        let size = file.read().cached.len() as u64;
        Ok((Box::new(OpenFile { disk: self.clone(), file }), size))
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.change_names()?;
        self.0.write().names.remove(name);
        Ok(())
    }

    fn create(&mut self, name: &str) -> io::Result<()> {
        self.change_names()?;
        self.0.write().names.insert(name.to_owned(), Arc::default());
        Ok(())
    }

    fn write(&mut self, name: &str, offset: u64, data: &[u8]) -> io::Result<()> {
        self.change()?;
        let file = self.file(name)?;
        let file = &mut *file.write();
        let space = if self.0.read().full { file.cached.len().saturating_sub(offset as usize) } else { usize::MAX };
        let fault = self.fault(|faults| faults.writes);
        let done = match fault {
            Ok(()) => data.len(),
            Err(_) => (self.sectors_done(data.len() / SECTOR) * SECTOR).saturating_sub(offset as usize % SECTOR),
        };
        let fitting = &data[..done.min(space)];
        if !fitting.is_empty() {
            let (start, end) = (offset as usize, offset as usize + fitting.len());
            file.cached.resize(file.cached.len().max(end), 0);
            file.cached[start..end].copy_from_slice(fitting);
            file.dirty.push((start, end));
        }
        fault?;
        if fitting.len() == data.len() { Ok(()) } else { Err(io::ErrorKind::StorageFull.into()) }
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        self.change()?;
        let file = self.file(name)?;
        let file = &mut *file.write();
        let dirty = std::mem::take(&mut file.dirty);
        let syncs_before_failure = self.0.read().syncs_before_failure;
        self.0.write().syncs_before_failure = syncs_before_failure.and_then(|left| left.checked_sub(1));
        if syncs_before_failure == Some(0) {
            return Err(io::Error::other("the sync failed"));
        }
        let fault = self.fault(|faults| faults.syncs);
        for (start, end) in dirty {
            // A failed sync may have written a part of the data. The rest is no longer dirty, although it was never
            // written.
            let reached = match fault {
                Ok(()) => end,
                Err(_) => (start / SECTOR + self.sectors_done((end - start).div_ceil(SECTOR))) * SECTOR,
            };
            if reached > start {
                file.flush(start, reached.min(end));
            }
        }
        fault
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.change_names()?;
        let names = &mut self.0.write().names;
        let file = names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        names.insert(to.to_owned(), file);
        Ok(())
    }

    fn sync_folder(&mut self) -> io::Result<()> {
        self.change()?;
        self.fault(|faults| faults.syncs)?;
        let state = &mut *self.0.write();
        state.synced_names = state.names.clone();
        Ok(())
    }
}
