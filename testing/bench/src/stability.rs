//! The experiment that puts a cluster with a healthy leader under stress, and fails if the cluster holds an election.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{ValueEnum, value_parser};
use rustix::process::Signal;

use crate::cluster::{Cluster, Setup};
use crate::load::{Pace, Workload};
use crate::measure::warm_up;
use crate::network::Conditions;
use crate::scrape::Sample;
use crate::wan;

const LOAD_PERIOD: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Hardship {
    /// 3 members and 100 clients, beside two spinning threads for each core
    Hogs,
    /// 51 members and 10,000 clients
    Overload,
    /// 9 members in 3 zones, with 80 ± 40 ms and 5% loss each way, under a light load
    Wan,
    /// 3 members under a light load, of which a follower is frozen for up to 2 s at a time
    Freezing,
}

#[derive(clap::Args)]
#[command(mut_arg("members", |members| members.hide(true)))]
#[command(mut_arg("modes", |modes| modes.default_value("tree").help("The mode to try")))]
pub struct Stability {
    /// The kind of stress to apply
    hardship: Hardship,
    /// How long to apply the stress
    #[arg(long, default_value_t = 600, value_parser = value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

/// Starts two spinning threads for each core. The threads end when the returned handle is dropped.
fn start_hogs() -> Arc<()> {
    let running = Arc::new(());
    for _ in 0..2 * std::thread::available_parallelism().map_or(1, usize::from) {
        let running = Arc::downgrade(&running);
        std::thread::spawn(move || while running.strong_count() > 0 {});
    }
    running
}

async fn keep_freezing(cluster: &Cluster, follower: usize) -> Result<()> {
    let (began, sleep) = (Instant::now(), |millis| tokio::time::sleep(Duration::from_millis(millis)));
    while began.elapsed() < LOAD_PERIOD {
        cluster.signal(follower, Signal::STOP)?;
        sleep(rand::random_range(50..2000)).await;
        cluster.signal(follower, Signal::CONT)?;
        sleep(rand::random_range(50..1000)).await;
    }
    Ok(())
}

impl Stability {
    pub async fn run(self) -> Result<()> {
        let (hardship, mode) = (self.hardship, self.setup.modes.first().context("--modes must name a mode")?);
        let (members, pace) = match hardship {
            Hardship::Hogs => (3, Pace::Clients(100)),
            Hardship::Overload => (51, Pace::Clients(10_000)),
            Hardship::Wan => (9, Pace::Rate(20)),
            Hardship::Freezing => (3, Pace::Rate(100)),
        };
        let setup = self.setup.with_members(members);
        // Keep the history short, so that all members fit in one machine's memory.
        let short_history = |_, config| Ok(format!("{config}\n[storage]\nauto_compaction = 50000\n"));
        let (mut cluster, _network) = match hardship {
            Hardship::Wan => {
                wan::start(&setup, mode, Conditions::POOR).await.map(|(it, network)| (it, Some(network)))?
            }
            _ => (Cluster::start_with(&setup, mode, "lan", short_history).await?, None),
        };
        let mut generator = warm_up(&mut cluster, &self.workload, Pace::Rate(20)).await?;
        let follower = (cluster.wait_for_leader().await? + 1) % usize::from(members);
        let (before, began, mut puts) = (cluster.scrape().await?, Instant::now(), 0);
        let hogs = (hardship == Hardship::Hogs).then(start_hogs);
        while began.elapsed().as_secs() < self.seconds {
            let freeze =
                async { if hardship == Hardship::Freezing { keep_freezing(&cluster, follower).await } else { Ok(()) } };
            puts += tokio::try_join!(generator.run(pace, LOAD_PERIOD), freeze)?.0.successes();
            cluster.check_alive()?;
        }
        drop(hogs);
        let after = cluster.scrape().await?;
        let growth =
            |of: fn(&Sample) -> u64| after.iter().zip(&before).map(|(new, old)| of(new) - of(old)).sum::<u64>();
        let elections = growth(|sample| sample.elections);
        println!(
            "{hardship:?}, {:.0?}: {puts} puts, {elections} elections, {} suspicions of the leader, {} silent links",
            began.elapsed(),
            growth(|sample| sample.leader_suspicions),
            growth(|sample| sample.link_silences)
        );
        ensure!(elections == 0, "the cluster held an election although its leader was healthy");
        Ok(())
    }
}
