//! Shows the progress of a long read or write on standard error. An operation that finishes quickly shows nothing.

use std::io::{self, IsTerminal, Read, Seek, SeekFrom, Write};
use std::time::{Duration, Instant};

use bytesize::ByteSize;

const REDRAW_INTERVAL: Duration = Duration::from_millis(200);
/// The time between reports when standard error is not a terminal. It is longer because each report adds a line.
const LINE_INTERVAL: Duration = Duration::from_secs(2);

/// Wraps a reader or writer, and reports what share of `total` bytes has passed through it.
pub struct Progress<T> {
    inner: T,
    label: String,
    done: u64,
    total: u64,
    passes: u64,
    on_terminal: bool,
    reported: Instant,
}

impl<T> Progress<T> {
    pub fn new(label: &str, total: u64, inner: T) -> Self {
        let on_terminal = io::stderr().is_terminal();
        Self { inner, label: label.to_owned(), done: 0, total, passes: 1, on_terminal, reported: Instant::now() }
    }

    /// Sets how many times the work reads all of the bytes, so that the percentage covers all passes.
    pub fn in_passes(mut self, passes: u64) -> Self {
        self.passes = passes;
        self
    }

    pub fn advance(&mut self, bytes: usize) {
        self.done += bytes as u64;
        let (interval, end) = if self.on_terminal { (REDRAW_INTERVAL, "\x1b[K\r") } else { (LINE_INTERVAL, "\n") };
        if self.reported.elapsed() >= interval {
            self.reported = Instant::now();
            let percent = (100 * self.done / self.passes / self.total.max(1)).min(100);
            let _ = write!(io::stderr(), "{}: {percent}% of {}{end}", self.label, ByteSize(self.total));
        }
    }
}

impl<T> Drop for Progress<T> {
    fn drop(&mut self) {
        if self.on_terminal {
            let _ = write!(io::stderr(), "\x1b[K");
        }
    }
}

impl<T: Read> Read for Progress<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner.read(buffer).inspect(|&count| self.advance(count))
    }
}

impl<T: Write> Write for Progress<T> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.inner.write(data).inspect(|&count| self.advance(count))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

impl<T: Seek> Seek for Progress<T> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.inner.seek(to)
    }
}
