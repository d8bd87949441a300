//! The experiment that compares the latency of puts during a checkpoint, a merge and a transfer of the state with their
//! usual latency.
//!
//! Puts overwrite random keys at a fixed rate while a client compacts. The first checkpoints only write new values, and
//! the later ones also merge, once enough values are dead. Frequent scrapes show when each happens. A put counts toward
//! some work if any member was doing that work at any time while the put was under way.

use std::cell::Cell;
use std::ops::Range;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::value_parser;

use crate::cluster::{Cluster, ETCD, Setup};
use crate::compactor;
use crate::dataset::Dataset;
use crate::load::{Generator, Pace, Tally, Workload};
use crate::measure::warm_up;
use crate::results::{Results, create_output_folder};
use crate::scrape::Sample;
use crate::statistics::{millis, percentile};

const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// The fewest puts whose p99 is more than their slowest one.
const ENOUGH_PUTS: usize = 100;

#[derive(clap::Args)]
#[command(mut_arg("modes", |modes| modes.default_value("tree").help("The mode to measure")))]
#[command(mut_arg("cap_mib", |cap| cap.default_value("1024")))]
#[command(mut_arg("value_bytes", |bytes| bytes.default_value("8192")))]
#[command(mut_arg("keys", |keys| keys.default_value("32768").help("How many keys are live")))]
pub struct Background {
    /// Puts per second. They are sent on schedule, however slow the responses are
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    rate: u32,
    /// How long the puts run before the new member starts. For merges, they must outweigh the live data
    #[arg(long, default_value_t = 75, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// The folder for the CSV file
    #[arg(long, default_value = "bench-results")]
    out: PathBuf,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

/// What one scrape says about a member's checkpoints.
#[derive(Clone, Copy)]
struct Reading {
    taken: Instant,
    is_running: bool,
    /// The counters of snapshots saved and of checkpoint bytes, which reveal a checkpoint between two scrapes.
    written: (u64, u64),
    merged_bytes: u64,
}

impl From<&Sample> for Reading {
    fn from(sample: &Sample) -> Self {
        Self {
            taken: sample.taken,
            is_running: sample.checkpoint_running == Some(true),
            written: (sample.snapshots_saved, sample.checkpoint_bytes),
            merged_bytes: sample.merged_bytes,
        }
    }
}

/// One checkpoint of one member, from the last scrape before it to the first scrape after it.
#[derive(Debug, PartialEq)]
struct Checkpoint {
    span: Range<Instant>,
    has_merged: bool,
}

/// Finds the checkpoints in one member's readings.
fn checkpoints(readings: &[Reading]) -> Vec<Checkpoint> {
    let mut found: Vec<Checkpoint> = Vec::new();
    for (old, new) in readings.iter().zip(readings.iter().skip(1)) {
        let has_merged = new.merged_bytes > old.merged_bytes;
        if !(old.is_running || new.is_running || new.written != old.written || has_merged) {
            continue;
        }
        match found.last_mut().filter(|last| last.span.end == old.taken) {
            Some(last) => (last.span.end, last.has_merged) = (new.taken, last.has_merged || has_merged),
            None => found.push(Checkpoint { span: old.taken..new.taken, has_merged }),
        }
    }
    found
}

impl Background {
    pub async fn run(self) -> Result<()> {
        create_output_folder(&self.out)?;
        let mode = self.setup.modes.first().context("--modes must name a mode")?;
        ensure!(mode != ETCD, "this experiment needs the metrics of epiraft");
        let data = Dataset { keys: self.workload.keys, value_bytes: self.workload.value_bytes };
        let setup = self.setup.with_room_for(data.bytes());
        let mut cluster = Cluster::start(&setup, mode).await?;
        let leader = cluster.wait_for_leader().await?;
        if cluster.scrape().await?[leader].checkpoint_running.is_none() {
            eprintln!("this binary lacks epiraft_checkpoint_running, so only the end of each snapshot is seen");
        }
        let address = cluster.client_addresses()[leader];
        cluster.while_alive(data.fill(address)).await?;
        let measure = async {
            let mut generator = warm_up(&mut cluster, &self.workload.randomized(), Pace::Rate(self.rate)).await?;
            let steady = self.steady(&cluster, &mut generator).await?;
            Ok((steady, self.transfer(&mut cluster, &setup, mode, &mut generator).await?))
        };
        let outcome = compactor::during(address, measure).await;
        // A member that has ended explains a failure better than the client's error does.
        cluster.check_alive()?;
        let ((steady, checkpoints), (transfer, snapshots)) = outcome?;

        let [mut usual, mut in_checkpoint, mut in_merge] = [const { Vec::new() }; 3];
        for put in &steady.spans {
            let overlapping = checkpoints.iter().filter(|work| work.span.start < put.end && put.start < work.span.end);
            let latencies = match overlapping.map(|work| work.has_merged).max() {
                None => &mut usual,
                Some(false) => &mut in_checkpoint,
                Some(true) => &mut in_merge,
            };
            latencies.push(put.end - put.start);
        }
        let merges = checkpoints.iter().filter(|work| work.has_merged).count();
        self.publish([
            ("usual", 0, usual),
            ("during a checkpoint without a merge", checkpoints.len() - merges, in_checkpoint),
            ("during a checkpoint with a merge", merges, in_merge),
            ("during a transfer", 1, transfer.spans.iter().map(|put| put.end - put.start).collect()),
        ])?;
        for errors in [steady.errors, transfer.errors] {
            ensure!(errors.is_empty(), "puts failed, and the latencies leave them out: {errors:?}");
        }
        ensure!(snapshots > 0, "the new member caught up from the log, so no state was transferred; raise --seconds");
        Ok(())
    }

    /// Sends puts for `--seconds`, and returns them with the checkpoints that all members made meanwhile.
    async fn steady(&self, cluster: &Cluster, generator: &mut Generator) -> Result<(Tally, Vec<Checkpoint>)> {
        eprintln!("  {} puts/s for {} s", self.rate, self.seconds);
        let (mut readings, done) = (vec![Vec::new(); self.setup.members.into()], Cell::new(false));
        let load = async {
            let tally = generator.run(Pace::Rate(self.rate), Duration::from_secs(self.seconds)).await;
            done.set(true);
            tally
        };
        let watch = async {
            loop {
                // The last scrape starts after the last put has ended, so that the readings cover every put.
                let is_last = done.get();
                readings.iter_mut().zip(&cluster.scrape().await?).for_each(|(all, sample)| all.push(sample.into()));
                if is_last {
                    return Ok(());
                }
                tokio::time::sleep(POLL_INTERVAL).await;
            }
        };
        let (tally, ()) = tokio::try_join!(load, watch)?;
        Ok((tally, readings.iter().flat_map(|readings| checkpoints(readings)).collect()))
    }

    /// Sends puts from the start of a new member until it has the state. Returns them, and how many snapshots the new
    /// member fetched.
    async fn transfer(
        &self,
        cluster: &mut Cluster,
        setup: &Setup,
        mode: &str,
        generator: &mut Generator,
    ) -> Result<(Tally, u64)> {
        eprintln!("  adding a member");
        let (learner, done) = (cluster.add_learner(setup, mode).await?, Cell::new(false));
        let catch_up = async {
            let sample = cluster.catch_up(learner).await;
            done.set(true);
            sample
        };
        let (sample, tally) = tokio::try_join!(catch_up, generator.run_until(Pace::Rate(self.rate), |_| done.get()))?;
        // Scrape again, because the member may count a snapshot a moment after it has applied it.
        let later = cluster.scrape().await?.last().map_or(0, |sample| sample.snapshots_received);
        Ok((tally, sample.snapshots_received.max(later)))
    }

    /// Publishes a row for each kind of work, which has a name, how often it happened, and the latencies during it. The
    /// ratios are relative to the first row.
    fn publish(&self, rows: [(&str, usize, Vec<Duration>); 4]) -> Result<()> {
        let columns = ["times at any member", "puts", "median (ms)", "p99 (ms)", "slowest (ms)", "p99 / usual p99"];
        let (mut results, mut usual) = (Results::new(&columns), None);
        for (name, times, mut latencies) in rows {
            if latencies.len() < ENOUGH_PUTS {
                eprintln!("only {} puts count as `{name}`, which is too few for a p99", latencies.len());
            }
            latencies.sort_unstable();
            let [median, p99, slowest] = [50, 99, 100].map(|percent| millis(percentile(&latencies, percent)));
            results.add(
                name,
                [times as f64, latencies.len() as f64, median, p99, slowest, p99 / *usual.get_or_insert(p99)],
            );
        }
        results.publish(&self.out.join("background.csv"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_checkpoint_spans_the_scrapes_around_it_and_is_a_merge_if_it_merged_at_any_time() {
        let start = Instant::now();
        let at = |second| start + Duration::from_secs(second);
        let scrapes =
            [(false, 0, 0), (false, 0, 0), (true, 0, 0), (true, 0, 9), (false, 1, 9), (false, 1, 9), (false, 2, 9)];
        let reading = |((is_running, saved, merged_bytes), second)| Reading {
            taken: at(second),
            is_running,
            written: (saved, 0),
            merged_bytes,
        };
        assert_eq!(
            checkpoints(&scrapes.into_iter().zip(0..).map(reading).collect::<Vec<_>>()),
            [Checkpoint { span: at(1)..at(4), has_merged: true }, Checkpoint { span: at(5)..at(6), has_merged: false }]
        );
    }
}
