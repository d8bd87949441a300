//! Adds a new member to a running cluster of epiraft or etcd, as a learner.

use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use api::client::{self, Tls};
use api::proto::{ClusterClient, MemberAddRequest};

use super::{Cluster, ETCD, Launch, METRICS_PORT, Member, PEER_PORT, Setup};
use super::{binary_or_default, epiraft_launch, etcd_launch, host, replace};
use crate::scrape::{self, Sample};

const POLL_INTERVAL: Duration = Duration::from_millis(25);
const CATCH_UP_DEADLINE: Duration = Duration::from_secs(600);

/// A member that the cluster has added, and that has not started yet.
pub struct Learner {
    launch: Launch,
    /// The leader's applied index when the member was added.
    goal: u64,
}

impl Cluster {
    /// Adds a learner to the membership. `setup` and `mode` must be those with which the cluster was started.
    pub async fn add_learner(&mut self, setup: &Setup, mode: &str) -> Result<Learner> {
        let (leader, index) = (self.wait_for_leader().await?, self.members.len());
        let number = u8::try_from(index + 1).context("a cluster has at most 255 members; lower --members")?;
        let (name, host) = (format!("n{number}"), host(number));
        let (endpoint, address) = (self.client_addresses()[leader].to_string(), setup.peer_address(index, host));
        let (folder, out) = (self.folder.path(), self.folder.path().join("cluster"));
        let launch = if mode == ETCD {
            let request = MemberAddRequest {
                peer_ur_ls: vec![format!("http://{address}")],
                is_learner: true,
                ..Default::default()
            };
            let mut client = ClusterClient::new(client::connect(&endpoint, &Tls::default()).await?);
            client.member_add(request).await.context("etcd did not add the learner")?;
            let members = self.members.iter().map(|member| (member.name.clone(), member.host));
            let all: Vec<_> = members.chain([(name, host)]).collect();
            let mut launch = etcd_launch(setup, index, &all, folder, &out)?;
            launch.command.args(["--initial-cluster-state", "existing"]);
            launch
        } else {
            let add = Command::new(binary_or_default(&setup.binary)?)
                .args(["member", "add", &format!("{name}={host}"), "--learner", "--endpoints", &endpoint])
                .args(["--peer-port", &address.port().to_string(), "--out"])
                .arg(&out)
                .output()?;
            ensure!(add.status.success(), "epiraft member add failed: {}", String::from_utf8_lossy(&add.stderr).trim());
            // The registered address may be a proxy's, and the member itself listens on the usual port.
            let config = out.join(&name).join("epiraft.toml");
            let [registered, own] = [address.port(), PEER_PORT].map(|port| format!("peer = \"{host}:{port}\""));
            fs::write(&config, replace(&fs::read_to_string(&config)?, &registered, &own)?)?;
            epiraft_launch(setup, (name, host), &config, folder)?
        };
        Ok(Learner { launch, goal: self.scrape().await?[leader].applied })
    }

    /// Starts the learner, and waits until it has applied everything that was applied when it was added. Returns its
    /// metrics at that moment.
    pub async fn catch_up(&mut self, Learner { launch, goal }: Learner) -> Result<Sample> {
        let (metrics, deadline) = ((launch.host, METRICS_PORT).into(), Instant::now() + CATCH_UP_DEADLINE);
        self.members.push(Member::start(launch)?);
        loop {
            self.check_alive()?;
            // A scrape fails until the member has opened its port, and a failed scrape is skipped.
            let samples = scrape::all([metrics].into_iter()).await.unwrap_or_default();
            if let Some(sample) = samples.first().filter(|sample| sample.applied >= goal) {
                return Ok(*sample);
            }
            ensure!(Instant::now() < deadline, "the new member has not caught up after {CATCH_UP_DEADLINE:?}");
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}
