//! Slow syncs and failing calls on files for a real process, through the preloaded library in `faulty_disk.c`.

use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use rustix::io::Errno;
use tempfile::NamedTempFile;

use super::*;

const SOURCE: &str = include_str!("faulty_disk.c");
const ORDERS_BYTES: u64 = 8 << 10;

/// The library is named after its source, so test processes share it, and never load an outdated one.
static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let library = folder.join(format!("faulty-disk-{:08x}.so", crc32fast::hash(SOURCE.as_bytes())));
    if !library.exists() {
        fs::create_dir_all(folder).unwrap();
        let draft = NamedTempFile::new_in(folder).unwrap().into_temp_path();
        let mut compiler = Command::new("cc");
        compiler.args(["-shared", "-fPIC", "-O1", "-x", "c", "-", "-ldl", "-o"]).arg(&draft);
        let mut compiler = compiler.stdin(Stdio::piped()).spawn().expect("a C compiler is installed as `cc`");
        compiler.stdin.take().unwrap().write_all(SOURCE.as_bytes()).unwrap();
        assert!(compiler.wait().unwrap().success(), "faulty_disk.c does not compile");
        draft.persist(&library).unwrap();
    }
    library
});

/// A kind of call on a file or a folder.
#[derive(Clone, Copy, Debug)]
pub enum Call {
    Open,
    Read,
    Write,
    Sync,
    List,
    Rename,
    Remove,
    Stat,
    Lock,
}

impl Call {
    pub const ALL: [Self; 9] = {
        use Call::*;
        [Open, Read, Write, Sync, List, Rename, Remove, Stat, Lock]
    };
}

/// The fields of `struct orders`, each of which starts eight bytes after the one before.
#[derive(Clone, Copy)]
enum Field {
    SyncDelay,
    Calls,
    Error,
    First,
    End,
    Seen,
    Pattern,
}

/// Orders for the processes that it is attached to. They take effect at once, and hold across restarts.
pub struct FaultyDisk(NamedTempFile);

impl FaultyDisk {
    /// A disk that works until it is told otherwise.
    pub fn healthy() -> Self {
        let orders = NamedTempFile::new().unwrap();
        orders.as_file().set_len(ORDERS_BYTES).unwrap();
        Self(orders)
    }

    pub fn attach<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env("LD_PRELOAD", &*LIBRARY).env("FAULTY_DISK_ORDERS", self.0.path())
    }

    /// Makes every sync take this much longer, those under way included. Zero ends the delay.
    pub fn delay_syncs(&self, delay: Duration) {
        self.set(Field::SyncDelay, delay.as_micros().try_into().unwrap());
    }

    /// Fails every call of these kinds on a path that matches `pattern`, in which `*` stands for any text.
    pub fn fail(&self, calls: &[Call], pattern: &Path, error: Errno) {
        self.fail_some(calls, pattern, error, 0..i64::MAX);
    }

    /// Like [`Self::fail`], but numbers the matching calls from 0, and fails only those in `numbers`.
    pub fn fail_some(&self, calls: &[Call], pattern: &Path, error: Errno, numbers: Range<i64>) {
        self.heal();
        self.write(Field::Pattern, &[pattern.as_os_str().as_bytes(), b"\0"].concat());
        self.set(Field::Error, error.raw_os_error().into());
        self.set(Field::First, numbers.start);
        self.set(Field::End, numbers.end);
        self.set(Field::Seen, 0);
        self.set(Field::Calls, calls.iter().fold(0, |bits, call| bits | 1 << *call as u8));
    }

    /// Ends the failures. A delay stays.
    pub fn heal(&self) {
        self.set(Field::Calls, 0);
    }

    /// How many calls have failed since the last order to fail.
    pub fn failures(&self) -> i64 {
        (self.get(Field::Seen).min(self.get(Field::End)) - self.get(Field::First)).max(0)
    }

    fn write(&self, field: Field, bytes: &[u8]) {
        self.0.as_file().write_all_at(bytes, field as u64 * 8).unwrap();
    }

    fn set(&self, field: Field, value: i64) {
        self.write(field, &value.to_ne_bytes());
    }

    fn get(&self, field: Field) -> i64 {
        let mut bytes = [0; 8];
        self.0.as_file().read_exact_at(&mut bytes, field as u64 * 8).unwrap();
        i64::from_ne_bytes(bytes)
    }
}

impl Cluster {
    /// Starts a member whose calls on files follow the orders of `disk`.
    pub fn start_on(&mut self, member: usize, disk: &FaultyDisk) {
        self.start_as(member, disk.attach(&mut self.run_command(member)));
    }
}
