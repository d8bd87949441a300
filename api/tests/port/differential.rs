//! Sends the same random requests, bad ones too, to a member and to etcd, and compares the answers.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};
use std::process::{Child, Command, Stdio};

use bytes::Bytes;
use epiraft_api::client::{self, Code, Status, Tls};
use epiraft_api::proto::{DeleteRangeRequest, PutRequest, RangeRequest};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;
use tempfile::TempDir;

use crate::member::{Kind, eventually, http, with_member};

/// Few, because etcd leaves the order of ties open, and keeps it only in short lists.
const KEYS: [&str; 9] = ["", "\0", "a", "aa", "ab", "b", "ba", "c", "d"];

struct Etcd {
    process: Child,
    address: SocketAddr,
    _folder: TempDir,
}

impl Etcd {
    /// `None` if etcd is not installed.
    fn start() -> Option<Self> {
        let mut free =
            (23_000..24_000).filter_map(|port| TcpListener::bind(("127.0.0.1", port)).ok()?.local_addr().ok());
        let (address, peer) = (free.next().unwrap(), free.next().unwrap());
        let folder = TempDir::new().unwrap();
        let started = Command::new("etcd")
            .current_dir(folder.path())
            .args(["listen-client", "advertise-client"].map(|flag| format!("--{flag}-urls=http://{address}")))
            .args(["listen-peer", "initial-advertise-peer"].map(|flag| format!("--{flag}-urls=http://{peer}")))
            .arg(format!("--initial-cluster=default=http://{peer}"))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn();
        match started {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            started => Some(Self { process: started.unwrap(), address, _folder: folder }),
        }
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// An answer without the numbers that name its cluster, member and term.
fn essence(answer: Result<tonic::Response<impl serde::Serialize>, Status>) -> Result<Value, (Code, String)> {
    let answer = answer.map_err(|status| (status.code(), status.message().to_owned()))?;
    let mut answer = serde_json::to_value(answer.into_inner()).unwrap();
    answer["header"] = answer["header"]["revision"].take();
    Ok(answer)
}

fn word(random: &mut StdRng) -> Bytes {
    KEYS[random.random_range(0..KEYS.len())].into()
}

/// Mostly zero, which leaves an option out.
fn option(random: &mut StdRng, most: i64) -> i64 {
    if random.random_bool(0.2) { random.random_range(-1..=most) } else { 0 }
}

fn range(random: &mut StdRng, revision: i64) -> RangeRequest {
    RangeRequest {
        key: word(random),
        range_end: word(random),
        limit: random.random_range(-1..4),
        revision: option(random, revision + 2),
        sort_order: random.random_range(0..3),
        sort_target: random.random_range(0..5),
        serializable: random.random(),
        keys_only: random.random_bool(0.2),
        count_only: random.random_bool(0.1),
        min_mod_revision: option(random, revision),
        max_mod_revision: option(random, revision),
        min_create_revision: option(random, revision),
        max_create_revision: option(random, revision),
    }
}

#[test]
fn answers_equal_those_of_etcd() {
    let Some(etcd) = Etcd::start() else { return eprintln!("skipped: etcd is not installed") };
    with_member(Kind::Alone, async |member| {
        let healthy = async || http(etcd.address, "GET /health", "").await.ok().filter(|(code, _)| *code == 200);
        eventually("etcd", healthy).await;
        let connect = async |address: SocketAddr| {
            client::kv(client::connect(&address.to_string(), &Tls::default()).await.unwrap())
        };
        let (mut ours, mut theirs) = (connect(member.address).await, connect(etcd.address).await);
        macro_rules! compare {
            ($call:ident, $request:expr) => {{
                let request = $request;
                let answer = essence(ours.$call(request.clone()).await);
                assert_eq!(answer, essence(theirs.$call(request.clone()).await), "{request:?}");
                answer
            }};
        }
        let random = &mut StdRng::seed_from_u64(1);
        let mut revision = 1;
        for _ in 0..4000 {
            let (key, other, prev_kv) = (word(random), word(random), random.random());
            let answer = match random.random_range(0..20) {
                0 => compare!(delete_range, DeleteRangeRequest { key, range_end: other, prev_kv }),
                1..8 => {
                    let (ignore_value, ignore_lease) = (random.random_bool(0.2), random.random_bool(0.1));
                    let lease = random.random_bool(0.05).into();
                    compare!(put, PutRequest { key, value: other, lease, prev_kv, ignore_value, ignore_lease })
                }
                _ => compare!(range, range(random, revision)),
            };
            if let Ok(answer) = answer {
                revision = answer["header"].as_str().unwrap().parse().unwrap();
            }
        }
        assert!(revision > 500, "too few writes succeeded");
    });
}
