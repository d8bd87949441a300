//! The experiment that kills or freezes the leader, and compares the pause in writes with the pause of etcd or of
//! another epiraft binary.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::value_parser;
use rustix::process::Signal;

use crate::cluster::{Cluster, ETCD, Setup};
use crate::load::{Generator, Pace, Workload};
use crate::results::{Results, create_output_folder};
use crate::statistics::{median, millis};

const PACE: Pace = Pace::Rate(200);
const BEFORE_SIGNAL: Duration = Duration::from_millis(700);
/// How long the load continues after the signal. It is longer than two of etcd's election timeouts.
const AFTER_SIGNAL: Duration = Duration::from_secs(3);
const FAULTS: [(&str, Signal); 2] = [("frozen", Signal::STOP), ("killed", Signal::KILL)];

#[derive(clap::Args)]
#[command(mut_arg("members", |members| members.hide(true)))]
#[command(mut_arg("modes", |modes| modes.default_value("tree").help("The mode to compare")))]
#[command(mut_arg("all_members", |all| all.hide(true)))]
pub struct Failover {
    /// The cluster sizes to measure
    #[arg(long, value_delimiter = ',', default_value = "3,9", value_parser = value_parser!(u8).range(3..))]
    sizes: Vec<u8>,
    /// How many fresh clusters to start for each system and size
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(1..))]
    runs: u8,
    /// Compare with this epiraft binary, and not with etcd
    #[arg(long, value_name = "PATH")]
    other: Option<PathBuf>,
    /// The folder for the CSV file
    #[arg(long, default_value = "bench-results")]
    out: PathBuf,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

impl Failover {
    pub async fn run(self) -> Result<()> {
        create_output_folder(&self.out)?;
        let mode = self.setup.modes.first().context("--modes must name a mode")?.as_str();
        let (theirs, column) = match &self.other {
            // Make the path absolute, because a bare file name would be looked up in PATH.
            Some(other) => ((self.setup.with_binary(&std::path::absolute(other)?), mode), "other (ms)"),
            None => ((self.setup.clone(), ETCD), "etcd (ms)"),
        };
        let sides = [theirs, (self.setup.clone(), mode)];
        let mut results = Results::new(&[column, "epiraft (ms)", "ratio", "epiraft's longest (ms)"]);
        for &size in &self.sizes {
            let mut pauses = FAULTS.map(|_| [Vec::new(), Vec::new()]);
            for side in (0..usize::from(self.runs)).flat_map(|run| [run % 2, 1 - run % 2]) {
                let (setup, system) = &sides[side];
                match self.trial(&setup.with_members(size), system).await {
                    Ok(taken) => pauses.iter_mut().zip(taken).for_each(|(pauses, pause)| pauses[side].push(pause)),
                    // On a machine with few cores, a large etcd cluster sometimes fails to form or to keep a leader.
                    Err(error) if *system == ETCD => eprintln!("  this run of etcd is left out: {error:#}"),
                    Err(error) => return Err(error),
                }
            }
            for ((name, _), [mut theirs, mut ours]) in FAULTS.into_iter().zip(pauses) {
                let [other, epiraft] = [&mut theirs, &mut ours].map(|pauses| median(pauses));
                results
                    .add(&format!("{size} members: {name}"), [other, epiraft, epiraft / other, ours[ours.len() - 1]]);
            }
            results.publish(&self.out.join("failover.csv"))?;
        }
        Ok(())
    }

    /// Starts one fresh cluster, and returns the pause after each of [`FAULTS`].
    async fn trial(&self, setup: &Setup, system: &str) -> Result<Vec<f64>> {
        let (mut cluster, mut pauses) = (Cluster::start(setup, system).await?, Vec::new());
        for (name, signal) in FAULTS {
            let pause = pause_after(signal, &mut cluster, &self.workload).await?;
            eprintln!("  {name}: {pause:.0} ms");
            pauses.push(pause);
        }
        Ok(pauses)
    }
}

/// Sends `signal` to the leader, and returns the longest pause in writes, in milliseconds. A frozen leader is resumed
/// afterwards.
///
/// The puts are sent to a follower at a fixed rate, so the pause does not depend on a client's timeout. The chosen
/// follower is the last in epiraft's order of succession.
async fn pause_after(signal: Signal, cluster: &mut Cluster, workload: &Workload) -> Result<f64> {
    let (leader, addresses) = (cluster.wait_for_leader().await?, cluster.client_addresses());
    let follower = addresses[(leader + addresses.len() - 1) % addresses.len()];
    let mut generator = Generator::connect(workload, &[follower]).await?;
    // Wait for a few puts first, so that the backlog of an earlier load does not count as a pause.
    generator.run(Pace::Clients(1), Duration::from_millis(500)).await?;
    let fault = async {
        // Wait a random time, so that the signal does not always fall at the same point between two heartbeats.
        tokio::time::sleep(BEFORE_SIGNAL.mul_f64(rand::random_range(0.5..1.0))).await;
        cluster.signal(leader, signal)
    };
    // Give up on puts early. A put that was forwarded to the old leader may wait for seconds after the cluster has
    // recovered, and that wait is not a pause of the cluster.
    generator.deadline = Duration::from_millis(500);
    let (mut tally, ()) = tokio::try_join!(generator.run(PACE, BEFORE_SIGNAL + AFTER_SIGNAL), fault)?;
    tally.end_with_last_request();
    if signal == Signal::STOP {
        cluster.signal(leader, Signal::CONT)?;
    }
    Ok(millis(tally.longest_pause()))
}
