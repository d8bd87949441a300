//! Patroni runs two real PostgreSQL servers on a cluster of three.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use protocol::Mode;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::auth::{by, password};
use crate::harness::{Cluster, Process, eventually, finish, http, succeeds, until};
use crate::namespace::isolated;
use crate::tool;

const LEADER_KEY: &str = "/service/test/leader";

/// One Patroni process and its PostgreSQL server. Dropping it kills both.
struct Database {
    patroni: Process,
    host: String,
    folder: TempDir,
}

fn programs() -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").expect("PostgreSQL is installed");
    versions.map(|version| version.unwrap().path().join("bin")).find(|bin| bin.join("initdb").exists()).unwrap()
}

impl Database {
    async fn start(cluster: &Cluster, number: usize) -> Self {
        Self::start_with(cluster, number, json!({})).await
    }

    /// Starts Patroni with extra settings for its etcd client in `etcd3`. They can refer to the cluster's CA as
    /// `ca.pem`.
    async fn start_with(cluster: &Cluster, number: usize, mut etcd3: Value) -> Self {
        etcd3["hosts"] = cluster.all().map(|member| cluster.endpoint(member)).collect();
        let (folder, host) = (TempDir::new().unwrap(), cluster.subnet.host(10 + number).to_string());
        let (api, address) = (format!("{host}:8008"), format!("{host}:5432"));
        let config = json!({
            "scope": "test",
            "name": host,
            "restapi": {"listen": api, "connect_address": api},
            "etcd3": etcd3,
            // Later releases of Patroni raise the ttl to 20.
            "bootstrap": {"dcs": {"ttl": 10, "loop_wait": 1, "retry_timeout": 4}, "initdb": ["no-sync"]},
            "postgresql": {
                "listen": address,
                "connect_address": address,
                "bin_dir": programs(),
                "data_dir": folder.path().join("data"),
                "pgpass": folder.path().join("pgpass"),
                "authentication": {"superuser": {"username": "postgres"}, "replication": {"username": "replicator"}},
                "parameters": {"unix_socket_directories": folder.path(), "shared_buffers": "16MB", "fsync": "off"},
                "pg_hba": ["local all all trust", "host all all 127.0.0.0/8 trust", "host replication all 127.0.0.0/8 trust"],
                "basebackup": ["no-sync", {"checkpoint": "fast"}],
            },
            "watchdog": {"mode": "off"},
        });
        fs::write(folder.path().join("patroni.yml"), config.to_string()).unwrap();
        fs::copy(cluster.path("ca.pem"), folder.path().join("ca.pem")).unwrap();
        // PostgreSQL refuses to run as root.
        let id = async |flag| succeeds(tool("id").args([flag, "postgres"])).await.trim().parse().unwrap();
        succeeds(tool("chown").args(["-R", "postgres"]).arg(folder.path())).await;
        let mut command = tool("/usr/bin/patroni");
        command.arg("patroni.yml").current_dir(folder.path()).uid(id("-u").await).gid(id("-g").await);
        Self { patroni: Process::start(&mut command, &folder.path().join("log")), host, folder }
    }

    fn is(&self, role: &str) -> bool {
        http(&format!("{}:8008", self.host), &format!("/{role}"), "").is_some_and(|(status, _)| status == 200)
    }

    async fn query(&self, sql: &str) -> Option<String> {
        let mut psql = tool(programs().join("psql").to_str().unwrap());
        let (code, output) = finish(psql.args(["-XAtq", "-U", "postgres", "-h", &self.host, "-c", sql]), "").await;
        (code == Some(0)).then_some(output)
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // Patroni goes first, or it would start PostgreSQL again. On SIGQUIT the server ends its children too.
        if self.patroni.status().is_none() {
            self.patroni.signal(Signal::KILL);
        }
        let file = fs::read_to_string(self.folder.path().join("data/postmaster.pid")).unwrap_or_default();
        if let Some(server) = file.lines().next().and_then(|line| Pid::from_raw(line.parse::<u32>().ok()? as i32)) {
            let _ = kill_process(server, Signal::QUIT);
        }
    }
}

/// Returns the create revision and the lease of Patroni's leader key. Both change if Patroni loses the key.
async fn leader_key_identity(cluster: &Cluster, member: usize) -> (i64, i64) {
    let mut client = cluster.client(member).await;
    let request = api::proto::RangeRequest { key: LEADER_KEY.into(), ..Default::default() };
    let answer = eventually("a read succeeds", async || client.0.range(request.clone()).await.ok()).await.into_inner();
    answer.kvs.first().map(|held| (held.create_revision, held.lease)).expect("Patroni has a leader")
}

#[test]
fn patroni_outlives_our_leader_and_fails_over_without_its_primary() {
    isolated(async |_| {
        let mut cluster = Cluster::of(3, Mode::Tree).start().await;
        let primary = Database::start(&cluster, 0).await;
        until("the first is primary", async || primary.is("primary")).await;
        let standby = Database::start(&cluster, 1).await;
        primary.query("create table drinks as select 'tea' as name").await.unwrap();
        until("the second is a replica", async || standby.is("replica")).await;
        until("it has the row", async || standby.query("table drinks").await.as_deref() == Some("tea\n")).await;

        let leader = cluster.leader().await;
        let survivor = cluster.all_but(leader)[0];
        let before = leader_key_identity(&cluster, survivor).await;
        let request = json!({"ID": before.1}).to_string();
        let (_, lease) = http(&cluster.endpoint(survivor), "/v3/lease/timetolive", &request).unwrap();
        let seconds = serde_json::from_str::<Value>(&lease).unwrap()["grantedTTL"].as_str().unwrap().parse().unwrap();
        cluster.kill(&[leader]).await;
        cluster.leader().await;
        // Only renewals through the new leader can keep the key for longer than its lease.
        let elected = Instant::now();
        while elected.elapsed() < Duration::from_secs(seconds) + Duration::from_secs(2) {
            primary.query("update drinks set name = 'coffee'").await.expect("the primary takes writes");
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
        assert_eq!(leader_key_identity(&cluster, survivor).await, before);
        assert!(primary.is("primary") && standby.is("replica"));

        drop(primary);
        until("the second is primary", async || standby.is("primary")).await;
        until("it takes writes", async || standby.query("insert into drinks values ('milk')").await.is_some()).await;
        assert_eq!(standby.query("table drinks order by name").await.unwrap(), "coffee\nmilk\n");
        assert_eq!(cluster.client(survivor).await.get(LEADER_KEY).await.unwrap().as_ref(), Some(&standby.host));
    });
}

#[test]
fn patroni_logs_in_with_a_password_over_tls_and_again_after_its_token_expires() {
    isolated(async |_| {
        let cluster = Cluster::with_passwords_over_tls("extend_tokens = false", "/service/").await;
        let settings = json!({"username": "app", "password": password("app"), "protocol": "https", "cacert": "ca.pem"});
        let as_root = async |line: &str| succeeds(&mut by("root", cluster.command_over_tls(line))).await;
        let leader_key = async || {
            let found: Value = serde_json::from_str(&as_root(&format!("get {LEADER_KEY} --json")).await).unwrap();
            found["kvs"][0].clone()
        };
        let primary = Database::start_with(&cluster, 0, settings.clone()).await;
        until("the first is primary", async || primary.is("primary")).await;
        let before = leader_key().await;
        let standby = Database::start_with(&cluster, 1, settings).await;
        until("the second is a replica", async || standby.is("replica")).await;

        // Only renewals with tokens that have expired, or new ones, can keep the key for longer than its lease.
        cluster.until_tokens_expire(0, &cluster.server_only_tls()).await;
        let lease = before["lease"].as_str().unwrap().parse::<i64>().unwrap();
        let lease: Value = serde_json::from_str(&as_root(&format!("lease timetolive {lease:x} --json")).await).unwrap();
        as_root(&format!("put timer set --ttl {}", lease["grantedTTL"].as_str().unwrap())).await;
        until("a whole TTL has passed", async || as_root("get timer").await.is_empty()).await;
        assert_eq!(leader_key().await, before);
        assert!(primary.is("primary") && standby.is("replica"));

        // Taking the leader key is a write, so the standby must log in again.
        drop(primary);
        until("the second is primary", async || standby.is("primary")).await;
        assert_eq!(as_root(&format!("get {LEADER_KEY} --values-only")).await.trim(), standby.host);
        assert!(standby.patroni.output().contains("Invalid auth token"));
    });
}
