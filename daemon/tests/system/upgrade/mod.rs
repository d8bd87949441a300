//! Upgrades from earlier releases, one member at a time.

mod accidents;
mod releases;
mod sessions;

use std::fs;

use protocol::{Level, Mode};
use rustix::process::Signal;
use serde_json::Value;

use self::releases::{FIRST, PREVIOUS, Release};
use crate::harness::folders::checksums;
use crate::harness::values::{find_value, value_files};
use crate::harness::workload::Workload;
use crate::harness::{Cluster, eventually, finish, succeeds, throughout, until};

const RELEASE: &str = env!("CARGO_PKG_VERSION");
const LEVEL: &str = "epiraft_feature_level";
const NEWEST: u16 = Level::NEWEST.0;

/// The lengths of the values that the old release is given. A value of more than 64 bytes moves to a value file.
const LENGTHS: [usize; 5] = [64, 65, 1000, 100_000, 300];

fn value_of(length: usize) -> String {
    (length..).flat_map(|number| number.to_string().into_bytes()).take(length).map(char::from).collect()
}

/// Which binary a member runs.
#[derive(Clone, Copy)]
enum Binary {
    Old,
    New,
    /// The new binary, with `EPIRAFT_MAX_FEATURE_LEVEL` set to the old release's level.
    Holding,
}

/// Three members that the old release founded, under load.
struct Rollout {
    workload: Workload,
    cluster: Cluster,
    old: Release,
}

impl Rollout {
    async fn begin(old: Release) -> Self {
        let cluster =
            Cluster::of(3, Mode::Tree).founded_by(&old.binary()).with_frequent_snapshots().start_voting().await;
        cluster.client(0).await.put("first", "from the old release").await.unwrap();
        // The large value causes a snapshot, so the values come from both a snapshot and the log.
        for length in LENGTHS {
            cluster.client(0).await.put(&format!("long{length}"), &value_of(length)).await.unwrap();
        }
        let workload = Workload::start(&cluster).await;
        workload.progress(&cluster, "at first").await;
        Self { workload, cluster, old }
    }

    /// Starts or restarts a member with `binary`, and waits until every running member serves.
    async fn switch(&mut self, member: usize, binary: Binary) {
        let Self { workload, cluster, old } = self;
        if cluster.running().contains(&member) {
            cluster.stop(&[member], Signal::TERM).await;
        }
        let mut run = match binary {
            Binary::Old => cluster.run_command_of(&old.binary(), member),
            Binary::New | Binary::Holding => cluster.run_command(member),
        };
        run.envs(matches!(binary, Binary::Holding).then_some(("EPIRAFT_MAX_FEATURE_LEVEL", old.level.to_string())));
        cluster.start_as(member, &mut run);
        workload.progress(cluster, &format!("after n{member} has changed its binary")).await;
        // A member that could not read its own files would also serve, with a new folder id.
        assert!(!cluster.log(member).contains("is damaged"), "n{member} took its files for damaged");
    }

    /// Checks that the feature level stays at the old release's, and that `level --require` at n0 names only `holder`
    /// as the cause.
    async fn is_held_by(&self, holder: usize) {
        let (cluster, next) = (&self.cluster, (self.old.level + 1).to_string());
        throughout(async || assert_eq!(cluster.metric(0, LEVEL), Some(self.old.level.into()))).await;
        assert!(cluster.all().all(|member| value_files(&cluster.data(member)).is_empty()), "a folder migrated early");
        until(&format!("`level` names n{holder} alone"), async || {
            let (code, output) = finish(&mut cluster.ask(0, &["level", "--require", &next]), "").await;
            assert_eq!(code, Some(1), "{output}");
            let words: Vec<_> = output.split(|letter: char| !letter.is_alphanumeric()).collect();
            cluster.all().all(|member| words.contains(&&*format!("n{member}")) == (member == holder))
        })
        .await;
    }

    /// Waits until `status --json` succeeds at a member, and returns its output.
    async fn status(&self, member: usize) -> Value {
        eventually("all is well", async || {
            let (code, output) = finish(&mut self.cluster.ask(member, &["status", "--json"]), "").await;
            (code == Some(0)).then(|| serde_json::from_str(&output).unwrap())
        })
        .await
    }

    /// Waits for the newest feature level, and checks that the members share one cluster incarnation and have lost no
    /// write.
    async fn complete(self) -> Cluster {
        for member in self.cluster.all() {
            self.cluster.until_counted(member, LEVEL, NEWEST.into()).await;
        }
        self.workload.progress(&self.cluster, "at the new level").await;
        succeeds(&mut self.cluster.ask(0, &["level", "--require", &NEWEST.to_string()])).await;
        let status = self.status(0).await;
        let history = status["history"].as_str().expect("there is a history id");
        assert!(status["feature_level"] == NEWEST && history.len() == 16, "{status}");
        for member in self.cluster.all() {
            self.cluster.until_counted(member, &format!(r#"epiraft_history_info{{history="{history}"}}"#), 1.0).await;
            assert_eq!(self.cluster.read(member, "first").await.as_deref(), Some("from the old release"));
            for length in LENGTHS {
                let (data, value) = (self.cluster.data(member), value_of(length));
                until("the value is in a value file", async || find_value(&data, value.as_bytes()).is_some()).await;
                let found = self.cluster.read(member, &format!("long{length}")).await;
                assert!(found == Some(value), "the value of {length} bytes has changed at n{member}");
            }
        }
        assert_eq!(self.cluster.total("epiraft_state_disagreements_total"), 0.0);
        self.workload.check().await;
        self.cluster
    }
}

#[tokio::test]
async fn a_loaded_cluster_of_the_first_release_is_upgraded_with_a_step_back_half_way() {
    upgrade_with_a_step_back(FIRST).await;
}

#[tokio::test]
async fn a_loaded_cluster_of_the_previous_release_is_upgraded_with_a_step_back_half_way() {
    upgrade_with_a_step_back(PREVIOUS).await;
}

async fn upgrade_with_a_step_back(old: Release) {
    let mut rollout = Rollout::begin(old).await;
    for (member, binary) in [(0, Binary::New), (1, Binary::New), (1, Binary::Old), (2, Binary::New)] {
        rollout.switch(member, binary).await;
    }
    // Each member has offered a higher level at some time, but never all at once.
    rollout.is_held_by(1).await;
    let status = rollout.status(0).await;
    assert!(status["feature_level"] == old.level && status["history"].is_null() == (old.level == 1), "{status}");
    assert_eq!([0, 1, 2].map(|row| &status["members"][row]["release"]), [RELEASE, old.name, RELEASE]);
    assert_eq!(rollout.cluster.metric(0, "epiraft_supported_feature_level"), Some(NEWEST.into()));
    assert_eq!(rollout.cluster.metric(0, &format!(r#"epiraft_build_info{{release="{RELEASE}"}}"#)), Some(1.0));

    rollout.switch(1, Binary::New).await;
    let mut cluster = rollout.complete().await;

    cluster.kill(&[0, 1, 2]).await;
    for member in cluster.all() {
        let before = checksums(&cluster.data(member));
        cluster.start_as(member, &mut cluster.run_command_of(&old.binary(), member));
        cluster.until_halted(member, "run a newer epiraft").await;
        assert_eq!(checksums(&cluster.data(member)), before);
    }

    // Members whose config files came from the old `init` must also have written served markers, so they do not found
    // again.
    cluster.all().for_each(|member| fs::remove_dir_all(cluster.data(member)).unwrap());
    cluster.start_each(&[0, 1, 2]);
    cluster.stays_leaderless(&[0, 1, 2]).await;
}

/// `snapshot restore` writes value files, which the previous release cannot read.
#[tokio::test]
async fn a_restored_cluster_that_is_held_at_the_previous_level_can_step_back() {
    let source = Cluster::of(1, Mode::Tree).start().await;
    source.client(0).await.put("long", &value_of(1000)).await.unwrap();
    succeeds(&mut source.command("snapshot save backup")).await;
    let mut cluster = Cluster::of(1, Mode::Tree).restored_from(&source.path("backup")).init().await;
    cluster.start_as(0, cluster.run_command(0).env("EPIRAFT_MAX_FEATURE_LEVEL", PREVIOUS.level.to_string()));
    cluster.until_serving().await;
    until("it has no value file", async || value_files(&cluster.data(0)).is_empty()).await;
    cluster.stop(&[0], Signal::TERM).await;
    cluster.start_as(0, &mut cluster.run_command_of(&PREVIOUS.binary(), 0));
    assert!(cluster.read(0, "long").await == Some(value_of(1000)));
}

#[tokio::test]
async fn holding_the_feature_level_allows_a_downgrade() {
    const HOLD: &str = "max_feature_level = 1\n";
    let mut rollout = Rollout::begin(FIRST).await;
    for (member, binary) in [(1, Binary::Holding), (0, Binary::New), (2, Binary::New)] {
        rollout.switch(member, binary).await;
    }
    rollout.is_held_by(1).await;
    for member in 0..3 {
        rollout.switch(member, Binary::Old).await;
    }

    rollout.cluster.edit_config(2, "data_dir", &format!("{HOLD}data_dir"));
    for member in 0..3 {
        rollout.switch(member, Binary::New).await;
    }
    rollout.is_held_by(2).await;
    rollout.cluster.edit_config(2, HOLD, "");
    rollout.switch(2, Binary::New).await;
    rollout.complete().await;
}

#[tokio::test]
async fn a_member_that_is_down_keeps_the_level_from_rising() {
    let mut rollout = Rollout::begin(FIRST).await;
    for member in [0, 2] {
        rollout.switch(member, Binary::New).await;
    }
    // n2 last ran the new binary, but it may come back with the old one, so the level must not rise.
    rollout.cluster.kill(&[2]).await;
    rollout.switch(1, Binary::New).await;
    rollout.is_held_by(2).await;
    rollout.switch(2, Binary::Old).await;
    rollout.switch(2, Binary::New).await;
    rollout.complete().await;
}
