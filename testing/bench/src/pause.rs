//! The experiment that stops a member under load, and times the longest pause between commits.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{ValueEnum, value_parser};
use comfy_table::{Table, presets};
use rustix::process::Signal;

use crate::cluster::{Cluster, Setup};
use crate::load::{Generator, Pace, Tally, Workload};
use crate::measure::warm_up;
use crate::scrape::Sample;

const CALM: Duration = Duration::from_secs(2);
const BEFORE_SIGNAL: Duration = Duration::from_millis(500);
/// How long the load continues after the signal. With the default timers, every follower would campaign within this
/// time.
const AFTER_SIGNAL: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, ValueEnum)]
enum Victim {
    /// Send SIGKILL to the follower that relays the most, while the leader takes the load
    Relay,
    /// Send SIGTERM to the leader, while a follower takes the load
    Leader,
}

#[derive(clap::Args)]
#[command(mut_arg("modes", |modes| modes.default_value("tree")))]
#[command(mut_arg("all_members", |all| all.hide(true)))]
pub struct Pause {
    /// Which member to stop
    victim: Victim,
    /// Puts per second. A pause shorter than the gap between two puts cannot be seen
    #[arg(long, default_value_t = 500, value_parser = value_parser!(u32).range(1..))]
    rate: u32,
    /// How many times to stop a member. The member is restarted after each trial
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(1..))]
    trials: u8,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

impl Pause {
    pub async fn run(self) -> Result<()> {
        ensure!(self.setup.members >= 3, "--members must be at least 3, so that the cluster survives the loss of one");
        ensure!(!self.workload.all_members, "--all-members would send puts to the member that is stopped");
        let mut table = Table::new();
        table.load_preset(presets::ASCII_MARKDOWN);
        table.set_header(["mode", "stopped", "longest pause before, ms", "longest pause, ms", "elections", "errors"]);
        for mode in &self.setup.modes {
            let mut cluster = Cluster::start(&self.setup, mode).await?;
            warm_up(&mut cluster, &self.workload, Pace::Rate(self.rate)).await?;
            for _ in 0..self.trials {
                table.add_row([mode.clone()].into_iter().chain(self.trial(&mut cluster).await?));
            }
        }
        let Self { rate, setup, workload, .. } = self;
        println!("\n{} members, {rate} puts/s, values of {} bytes\n\n{table}", setup.members, workload.value_bytes);
        Ok(())
    }

    async fn trial(&self, cluster: &mut Cluster) -> Result<[String; 5]> {
        let (pace, addresses) = (Pace::Rate(self.rate), cluster.client_addresses());
        let leader = cluster.wait_for_leader().await?;
        let loaded = match self.victim {
            Victim::Relay => leader,
            Victim::Leader => (leader + 1) % addresses.len(),
        };
        let mut generator = Generator::connect(&self.workload, &addresses[loaded..=loaded]).await?;
        let at_first = cluster.scrape().await?;
        let calm = generator.run(pace, CALM).await?;
        let before = cluster.scrape().await?;
        ensure!(before[leader].is_leader, "the leader changed before any member was stopped");
        let (victim, signal) = match self.victim {
            Victim::Relay => (busiest_relay(&at_first, &before)?, Signal::KILL),
            Victim::Leader => (leader, Signal::TERM),
        };
        let stop = async {
            tokio::time::sleep(BEFORE_SIGNAL).await;
            cluster.signal(victim, signal)
        };
        let (tally, ()) = tokio::try_join!(generator.run(pace, BEFORE_SIGNAL + AFTER_SIGNAL), stop)?;
        cluster.restart(victim).await?;
        cluster.wait_for_leader().await?;

        let after = cluster.scrape().await?;
        // The victim's counters were reset to zero when it restarted.
        let earlier = |index: usize| if index == victim { 0 } else { before[index].elections };
        let elections: u64 = after.iter().enumerate().map(|(index, sample)| sample.elections - earlier(index)).sum();
        let errors = if tally.errors.is_empty() { "0".to_owned() } else { format!("{:?}", tally.errors) };
        Ok([format!("n{}", victim + 1), longest_pause(&calm), longest_pause(&tally), elections.to_string(), errors])
    }
}

/// Returns the follower that sent the most bytes of rounds between the two scrapes. A round includes the subtree below
/// its receiver, so that follower is the relay with the most members below it.
fn busiest_relay(before: &[Sample], after: &[Sample]) -> Result<usize> {
    let passed_on = |index: &usize| after[*index].round_bytes_sent.saturating_sub(before[*index].round_bytes_sent);
    let relays = (0..after.len()).filter(|index| !after[*index].is_leader && passed_on(index) > 0);
    relays.max_by_key(passed_on).context("no follower relays rounds; raise --members")
}

fn longest_pause(tally: &Tally) -> String {
    tally.longest_pause().map_or("no success".to_owned(), |pause| pause.as_millis().to_string())
}
