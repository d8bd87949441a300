//! The experiment that puts the same load on each mode.

use std::time::Duration;

use anyhow::Result;
use clap::value_parser;

use crate::cluster::{Cluster, Setup};
use crate::load::{Pace, Workload};
use crate::measure::{measure, warm_up};
use crate::report;

#[derive(clap::Args)]
pub struct Compare {
    /// Puts per second. They are sent on schedule, however slow the responses are
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(1..))]
    rate: u32,
    /// Instead of a fixed rate, run this many clients, each of which waits for its response
    #[arg(long, conflicts_with = "rate", value_parser = value_parser!(u32).range(1..=32_768))]
    clients: Option<u32>,
    /// How long to measure each mode, after a warm-up
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

impl Compare {
    pub async fn run(self) -> Result<()> {
        let Self { rate, clients, seconds, setup, workload } = self;
        let pace = clients.map_or(Pace::Rate(rate), Pace::Clients);
        let mut columns = Vec::new();
        for mode in &setup.modes {
            let mut cluster = Cluster::start(&setup, mode).await?;
            let mut generator = warm_up(&mut cluster, &workload, pace).await?;
            eprintln!("{mode}: {pace} for {seconds} s");
            columns
                .push((mode.clone(), measure(&mut cluster, &mut generator, pace, Duration::from_secs(seconds)).await?));
        }
        println!("\n{} members, {pace}, values of {} bytes, {seconds} s\n", setup.members, workload.value_bytes);
        println!("{}", report::table(&columns, Some(report::BASELINE)));
        Ok(())
    }
}
