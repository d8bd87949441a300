//! Runs the built binary as a user would. Each test has its own loopback subnet, so tests can run at once.
#![allow(dead_code, reason = "each test binary uses a part of the harness")]

pub mod auth;
pub mod bulk;
mod cluster;
mod dev;
pub mod faulty_disk;
pub mod folders;
pub mod lease;
pub mod raw_client;
pub mod tls_client;
pub mod users;
pub mod values;
mod watchers;
pub mod workload;

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use api::client::{Channel, Status};
use api::proto::compare::{CompareTarget, TargetUnion};
use api::proto::request_op::Request;
use api::proto::response_op::Response;
use api::proto::{Compare, KvClient, PutRequest, RangeRequest, RequestOp, TxnRequest};
use rustix::process::{Pid, Signal, kill_process, setpriority_process};

pub use cluster::Cluster;
pub use dev::Dev;

pub const BINARY: &str = env!("CARGO_BIN_EXE_epiraft");
/// The tests avoid the default ports, because an etcd on the same machine may listen on them at every address.
pub const CLIENT_PORT: u16 = 12379;
pub const PEER_PORT: u16 = 12380;
pub const METRICS_PORT: u16 = 12381;

/// How long a test waits for a condition before it fails. It is generous because the machine may be busy, and a passing
/// test never waits this long.
pub const DEADLINE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How long [`throughout`] keeps checking. With the default timers, at least two elections fit into this time.
const OBSERVATION_TIME: Duration = Duration::from_secs(4);

/// Polls `probe` until it returns a value, and panics after [`DEADLINE`]. `what` describes the awaited condition.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + DEADLINE;
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// Polls `condition` until it is true, and panics after [`DEADLINE`].
pub async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    eventually(what, async || condition().await.then_some(())).await;
}

/// Awaits `future`, and panics after [`DEADLINE`] so that the test cannot hang.
pub async fn within_deadline<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, future).await.unwrap_or_else(|_| panic!("timed out waiting until {what}"))
}

/// The series that counts the client connections that a member has closed for this cause.
pub fn closed_for(cause: &str) -> String {
    format!(r#"epiraft_client_connections_closed_total{{cause="{cause}"}}"#)
}

/// Repeats `check` for [`OBSERVATION_TIME`]. Use it to assert that something does not happen, for which there is no event to wait
/// on.
pub async fn throughout(mut check: impl AsyncFnMut()) {
    let start = Instant::now();
    while start.elapsed() < OBSERVATION_TIME {
        check().await;
        tokio::time::sleep(POLL_INTERVAL * 5).await;
    }
    check().await;
}

/// Lowers the CPU priority of the calling test, and of the threads and processes that it starts from here on.
///
/// Call it first in a test that keeps the CPU busy and asserts nothing about time. The test then uses the CPU time that
/// the waiting tests beside it leave over, and does not make them miss their timers.
pub fn lower_priority() {
    // On Linux this applies to the calling thread only. It fails if the priority is lower already.
    let _ = setpriority_process(None, 10);
}

/// The addresses `127.X.Y.*`. X depends on the process id, and Y counts the subnets of this process.
#[derive(Clone, Copy)]
pub struct Subnet([u8; 2]);

impl Subnet {
    /// Returns a subnet that no other test of this process has had.
    pub fn fresh() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        // When Y wraps around, X jumps far enough to miss the X of processes with neighbouring ids.
        Self([(2 + (std::process::id() + number / 256 * 83) % 250) as u8, number as u8])
    }

    /// Returns the address of a member. Member 0 has `127.X.Y.1`.
    pub fn host(self, member: usize) -> Ipv4Addr {
        Ipv4Addr::new(127, self.0[0], self.0[1], u8::try_from(member + 1).unwrap())
    }
}

/// Builds a command that runs the binary under test.
pub fn epiraft() -> Command {
    epiraft_at(Path::new(BINARY))
}

/// Builds a command that runs `binary` without the `EPIRAFT_*` settings from the developer's environment.
pub fn epiraft_at(binary: &Path) -> Command {
    let mut command = Command::new(binary);
    for variable in ["ENDPOINTS", "CACERT", "CERT", "KEY", "USER", "PASSWORD", "MAX_FEATURE_LEVEL"] {
        command.env_remove(format!("EPIRAFT_{variable}"));
    }
    command.env_remove("STATE_DIRECTORY");
    command
}

/// A child process whose output goes to a file. Dropping it kills the child, and prints the end of the output if the
/// test has failed.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn start(command: &mut Command, log: &Path) -> Self {
        let file = File::options().create(true).append(true).open(log).unwrap();
        let child = command.stdin(Stdio::piped()).stdout(file.try_clone().unwrap()).stderr(file).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
        Self { child, log: log.to_owned() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Waits until the process has printed `text`. Fails if the process exits first.
    pub async fn prints(&mut self, text: &str) {
        until(&format!("{text:?} is printed"), async || {
            let (status, printed) = (self.status(), self.output().contains(text));
            assert!(printed || status.is_none(), "it ended with {status:?} before it printed {text:?}");
            printed
        })
        .await;
    }

    /// Writes a line to the standard input of the process. Does nothing if the process has exited.
    pub fn write_line(&mut self, line: &str) {
        let _ = writeln!(self.child.stdin.as_ref().unwrap(), "{line}");
    }

    /// Returns the peak resident memory of the process, in bytes. The kernel's figure is approximate, and can fall
    /// slightly between calls.
    pub fn peak_memory(&self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB")).unwrap();
        kibibytes.trim().parse::<usize>().unwrap() * 1024
    }

    pub fn signal(&mut self, signal: Signal) {
        assert_eq!(self.status(), None, "the process ended on its own");
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub async fn ended(&mut self) -> ExitStatus {
        eventually("the process ends", async || self.status()).await
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let output = self.output();
            let lines: Vec<_> = output.lines().collect();
            eprintln!("--- {}\n{}", self.log.display(), lines[lines.len().saturating_sub(30)..].join("\n"));
        }
    }
}

/// Runs a command to its end with `input`, and returns its exit code and everything that it printed.
pub async fn finish(command: &mut Command, input: &str) -> (Option<i32>, String) {
    let log = tempfile::NamedTempFile::new().unwrap();
    let mut process = Process::start(command, log.path());
    process.child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    (process.ended().await.code(), process.output())
}

/// Runs a command that must succeed, and returns what it printed.
pub async fn succeeds(command: &mut Command) -> String {
    let (code, output) = finish(command, "").await;
    assert_eq!(code, Some(0), "{command:?}: {output}");
    output
}

/// Runs a command, and checks that it exits with `code` and prints `complaint`.
pub async fn fails(command: &mut Command, code: i32, complaint: &str) {
    let (actual, output) = finish(command, "").await;
    assert!(actual == Some(code) && output.contains(complaint), "{command:?} ended with {actual:?}: {output}");
}

/// Sends a plain HTTP request, which is a POST if `body` is not empty. Returns the status and the body of the response,
/// or `None` if no HTTP response arrives.
pub fn http(address: &str, path: &str, body: &str) -> Option<(u16, String)> {
    let mut stream = TcpStream::connect(address).ok()?;
    stream.set_read_timeout(Some(DEADLINE)).ok()?;
    let method = if body.is_empty() { "GET" } else { "POST" };
    let request = format!("{method} {path} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    stream.write_all(request.as_bytes()).ok()?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer).ok()?;
    let (head, body) = answer.split_once("\r\n\r\n")?;
    Some((head.split(' ').nth(1)?.parse().ok()?, body.to_owned()))
}

/// A gRPC client of one member, for keys and values that are text. It redials when the member restarts.
#[derive(Clone)]
pub struct Client(pub KvClient<Channel>);

impl Client {
    /// Returns the revision of the write, and the value that it replaced.
    pub async fn put(&mut self, key: &str, value: &str) -> Result<(i64, Option<String>), Status> {
        let (key, value) = (key.to_owned().into(), value.to_owned().into());
        let answer = self.0.put(PutRequest { key, value, prev_kv: true, ..Default::default() }).await?.into_inner();
        Ok((answer.header.unwrap().revision, answer.prev_kv.map(|held| text(&held.value))))
    }

    /// Runs a compare-and-swap as a txn. Returns the revision of the write if the compare succeeded, and the value that
    /// the txn found.
    pub async fn swap(
        &mut self,
        key: &str,
        expected: &str,
        value: &str,
    ) -> Result<(Option<i64>, Option<String>), Status> {
        let [key, expected, value] = [key, expected, value].map(|text| bytes::Bytes::from(text.to_owned()));
        let get = Request::RequestRange(RangeRequest { key: key.clone(), ..Default::default() });
        let put = Request::RequestPut(PutRequest { key: key.clone(), value, ..Default::default() });
        let [get, put] = [get, put].map(|request| RequestOp { request: Some(request) });
        let (target, target_union) = (CompareTarget::Value.into(), Some(TargetUnion::Value(expected)));
        let compare = vec![Compare { key, target, target_union, ..Default::default() }];
        let txn = TxnRequest { compare, success: vec![get.clone(), put], failure: vec![get] };
        let answer = self.0.txn(txn).await?.into_inner();
        let Some(Response::ResponseRange(found)) = &answer.responses[0].response else { panic!("{answer:?}") };
        let revision = answer.succeeded.then_some(answer.header.unwrap().revision);
        Ok((revision, found.kvs.first().map(|held| text(&held.value))))
    }

    pub async fn get(&mut self, key: &str) -> Result<Option<String>, Status> {
        self.read(key, false).await
    }

    pub async fn get_serializable(&mut self, key: &str) -> Result<Option<String>, Status> {
        self.read(key, true).await
    }

    async fn read(&mut self, key: &str, serializable: bool) -> Result<Option<String>, Status> {
        let request = RangeRequest { key: key.to_owned().into(), serializable, ..Default::default() };
        Ok(self.0.range(request).await?.into_inner().kvs.first().map(|held| text(&held.value)))
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap()
}
