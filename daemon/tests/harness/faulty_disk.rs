//! Injects slow syncs and failing file system calls into a real process, by preloading the library in `faulty_disk.c`.

use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use rustix::io::Errno;
use tempfile::NamedTempFile;

use super::*;

const SOURCE: &str = include_str!("faulty_disk.c");
const CONTROL_FILE_BYTES: u64 = 8 << 10;

/// The path of the compiled library. Its name contains a checksum of the source, so that test processes can share one
/// build and never load an outdated one.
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

/// A kind of file system call that can be made to fail.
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

/// The fields of `struct orders` in `faulty_disk.c`, in order. Each field starts eight bytes after the previous one.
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

/// A control file that tells the preloaded library which faults to inject. A change takes effect at once in every
/// attached process, and also applies to processes that start later.
pub struct FaultyDisk(NamedTempFile);

impl FaultyDisk {
    /// Makes a disk that injects no faults yet.
    pub fn healthy() -> Self {
        let orders = NamedTempFile::new().unwrap();
        orders.as_file().set_len(CONTROL_FILE_BYTES).unwrap();
        Self(orders)
    }

    /// Makes `command` preload the library and follow this control file.
    pub fn attach<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env("LD_PRELOAD", &*LIBRARY).env("FAULTY_DISK_ORDERS", self.0.path())
    }

    /// Makes every sync take `delay` longer, including syncs that are in progress. Zero ends the delay.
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

    /// Stops failing calls. A delay of syncs stays in force.
    pub fn heal(&self) {
        self.set(Field::Calls, 0);
    }

    /// Returns how many calls have failed since the last call of [`Self::fail`] or [`Self::fail_some`].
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
    /// Starts a member whose file system calls suffer the faults of `disk`.
    pub fn start_on(&mut self, member: usize, disk: &FaultyDisk) {
        self.start_as(member, disk.attach(&mut self.run_command(member)));
    }
}
