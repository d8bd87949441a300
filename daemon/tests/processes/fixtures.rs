//! The data folders and backups that earlier releases wrote still open, with their content unchanged.

use std::fs;
use std::path::{Path, PathBuf};

use api::client::Tls;
use api::proto::{CompactionRequest, LeaseClient, LeaseGrantRequest, LeaseTimeToLiveRequest, PutRequest};
use protocol::{Body, FolderId, Level, Mode, Role};
use serde_json::json;
use storage::{Error, Folder, Options};

use crate::backup::inspected;
use crate::harness::users::{DENIED, Login, base64};
use crate::harness::{Cluster, succeeds};

const KEYS: usize = 200;
/// Each release, with the hash of its state and its feature level.
const VERSIONS: [(&str, &str, Level); 6] = [
    ("0.1.0", "7fd14c3ecde3c823", Level(1)),
    ("0.2.0", "c879ffbab401e097", Level(2)),
    ("0.3.0", "ce6af1967a46ca02", Level(3)),
    ("0.4.0", "1c0e7c2e8a2c1bbc", Level(4)),
    ("0.5.0", "ba9e472d36b586ad", Level(5)),
    ("0.6.0", "a9350af1699f7661", Level(6)),
];
/// The id and the key of two leases. The first lease is in the snapshot, and the second is in the log.
const LEASES: [(i64, &str); 2] = [(7, "leased early"), (8, "leased late")];
const LEASE_SECONDS: i64 = 100_000;

fn fixture(version: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(version)
}

/// From feature level 6 on, every third value is too long to stay inline.
fn pair(number: usize, level: Level) -> (String, String) {
    let copies = if level >= Level::RELEASE_0_6 && number.is_multiple_of(3) { 10 } else { 1 };
    (format!("key{number:03}"), format!("value {number}").repeat(copies))
}

fn copy(from: &Path, to: &Path, change: impl Fn(&Path, &mut Vec<u8>)) {
    for path in from.read_dir().unwrap().map(|file| file.unwrap().path()) {
        let mut bytes = fs::read(&path).unwrap();
        change(&path, &mut bytes);
        fs::write(to.join(path.file_name().unwrap()), bytes).unwrap();
    }
}

#[test]
fn the_data_folder_of_every_version_opens() {
    VERSIONS.into_iter().for_each(data_folder_opens);
}

fn data_folder_opens((version, hash, level): (&str, &str, Level)) {
    let folder = tempfile::tempdir().unwrap();
    copy(&fixture(version).join("data"), folder.path(), |_, _| ());
    let open = |cluster| {
        let options =
            Options { cluster, name: "n0", segment_bytes: 4096, folder: FolderId(0), salt: 0, cache_bytes: 0 };
        storage::open(Folder::open(folder.path())?, &options)
    };
    let Err(Error::OtherCluster { found, .. }) = open(0) else { panic!("it does not name its cluster") };
    let opened = open(found).unwrap();
    assert!(opened.damage.is_none());
    assert_eq!(opened.level, level);

    let (mut state, entries) = (opened.state.expect("a snapshot"), opened.recovered.entries);
    assert_eq!(state.get(b"tail"), None);
    assert_eq!(state.auth().token_key().is_some(), level >= Level::AUTH);
    assert_eq!(state.has_alarm(kv::AlarmKind::NoSpace), level >= Level::ALARMS);
    for entry in &entries {
        if let Body::Command(_, _, command) = &entry.body {
            state.apply(command).unwrap();
        }
    }
    assert_eq!((state.revision(), state.compacted(), state.key_count()), (206, 100, 202));
    assert_eq!(format!("{:016x}", state.hash()), hash);
    assert_eq!(state.get(b"tail").unwrap().to_key_value().unwrap().value, "of the log");
    for (lease, key) in LEASES {
        assert_eq!(state.get(key.as_bytes()).unwrap().lease, lease);
        assert_eq!(state.time_to_live(lease).unwrap().granted_seconds, LEASE_SECONDS);
    }
    for (key, value) in (1..KEYS).map(|number| pair(number, level)) {
        assert_eq!(state.get(key.as_bytes()).unwrap().to_key_value().unwrap().value, value);
    }

    let members = entries.iter().rev().find_map(|entry| entry.membership()).expect("a change in the log");
    let roles: Vec<_> = members.members().iter().map(|member| (&*member.name, member.role)).collect();
    assert_eq!(roles, [("n0", Role::Voter), ("n1", Role::Learner)]);
    assert_eq!(members.members()[1].is_http, level >= Level::ALARMS);
    assert_eq!(members.members()[0].folder, Some(opened.folder));
    assert_eq!(opened.recovered.membership.as_ref(), Some(members));
    assert_eq!((members.level(), members.incarnation().is_some()), (level, level >= Level::INCARNATION));
}

#[tokio::test]
async fn the_backup_of_every_version_restores() {
    for (version, hash, level) in VERSIONS {
        backup_restores(version, hash, level).await;
    }
}

async fn backup_restores(version: &str, hash: &str, level: Level) {
    let backup = fixture(version).join("backup");
    assert_eq!(inspected(&backup, "state hash").await, hash);
    let cluster = Cluster::of(1, Mode::Tree).restored_from(&backup).start().await;
    let mut client = cluster.client(0).await;
    for (number, (key, value)) in (0..KEYS).map(|number| pair(number, level)).enumerate() {
        assert_eq!(client.get(&key).await.unwrap(), (number > 0).then_some(value));
    }
    let mut leases = LeaseClient::new(cluster.channel(0, &Tls::default()).await);
    for (id, key) in LEASES {
        let lease = leases.lease_time_to_live(LeaseTimeToLiveRequest { id, keys: true }).await.unwrap().into_inner();
        assert!(lease.granted_ttl == LEASE_SECONDS && lease.keys == [key], "{lease:?}");
    }
    assert_eq!(client.put("tail", "anew").await.unwrap(), (207, Some("of the log".into())));
    if level >= Level::AUTH {
        let anyone = Login::none(&cluster, 0);
        anyone.post("auth/enable", json!({})).unwrap();
        let alice = anyone.as_user("alice");
        assert_eq!([alice.put("tail"), alice.put("head")], [Ok(()), Err(DENIED.into())]);
    }
}

async fn put_leased(cluster: &Cluster, (id, key): (i64, &'static str)) {
    let mut leases = LeaseClient::new(cluster.channel(0, &Tls::default()).await);
    leases.lease_grant(LeaseGrantRequest { id, ttl: LEASE_SECONDS }).await.unwrap();
    cluster.client(0).await.0.put(PutRequest { key: key.into(), lease: id, ..Default::default() }).await.unwrap();
}

#[tokio::test]
#[ignore = "writes the fixtures of a new version"]
async fn write() {
    let out = fixture(env!("CARGO_PKG_VERSION"));
    fs::create_dir(&out).expect("a version's fixtures are written once");
    let mut cluster = Cluster::of(1, Mode::Tree).with_frequent_snapshots().start().await;
    let mut client = cluster.client(0).await;
    for (key, value) in (0..KEYS).map(|number| pair(number, Level::NEWEST)) {
        client.put(&key, &value).await.unwrap();
    }
    succeeds(&mut cluster.ask(0, &["del", "key000"])).await;
    put_leased(&cluster, LEASES[0]).await;
    client.0.compact(CompactionRequest { revision: 100, ..Default::default() }).await.unwrap();
    let root = Login::enable(&cluster, 0).await;
    root.add_user("alice");
    let alarm = |action| root.post("maintenance/alarm", json!({ "action": action, "alarm": "NOSPACE" })).unwrap();
    alarm("ACTIVATE");
    // Deleting an absent key lengthens the log without changing the state. Repeat it until a snapshot holds the
    // compacted state.
    let saved = || cluster.metric(0, "epiraft_snapshots_saved_total");
    let before = saved();
    while saved() == before {
        root.post("kv/deleterange", json!({ "key": base64(&"absent".repeat(100)) })).unwrap();
    }
    alarm("DEACTIVATE");
    root.grant("alice", "tail");
    root.as_user("alice").post("kv/put", json!({ "key": base64("tail"), "value": base64("at first") })).unwrap();
    root.post("auth/disable", json!({})).unwrap();
    let learner = json!({ "peerURLs": [format!("http://n1@{}", cluster.subnet.host(1))], "isLearner": true });
    Login::none(&cluster, 0).post("cluster/member/add", learner).unwrap();
    put_leased(&cluster, LEASES[1]).await;
    client.swap("tail", "at first", "of the log").await.unwrap();
    succeeds(cluster.ask(0, &["snapshot", "save"]).arg(out.join("backup"))).await;
    cluster.kill(&[0]).await;
    fs::create_dir(out.join("data")).unwrap();
    copy(&cluster.data(0), &out.join("data"), |path, bytes| {
        if path.extension().is_some_and(|extension| extension == "log") {
            // Cut off the unused space, but keep a margin, because the last batch may itself end in zeros.
            bytes.truncate(bytes.iter().rposition(|&byte| byte != 0).unwrap() + 64);
        }
    });
}
