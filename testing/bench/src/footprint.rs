//! The experiment that measures the memory of one member that holds many small keys.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::value_parser;

use crate::cluster::{Cluster, Setup};
use crate::dataset::{Dataset, Progress};
use crate::serving::time_until_serving;
use crate::sides::{Side, Sides};

/// How long a member idles before its memory is read, so that it can finish the work that the load left behind.
const SETTLING_TIME: Duration = Duration::from_secs(6);
const FIGURES: [&str; 4] = [
    "resident memory (MiB)",
    "anonymous part of it (MiB)",
    "most resident memory during the load (MiB)",
    "resident memory after a restart (MiB)",
];

#[derive(clap::Args)]
#[command(mut_arg("modes", |modes| modes.default_value("tree").help("The mode to compare")))]
#[command(mut_arg("members", |members| members.default_value("1").hide(true)))]
#[command(mut_arg("cap_mib", |cap| cap.default_value("2048")))]
pub struct Footprint {
    /// How many keys the member gets
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..=1 << 32))]
    keys: u64,
    /// The size of each value
    #[arg(long, default_value_t = 256, value_parser = value_parser!(u32).range(..=8192))]
    value_bytes: u32,
    /// How many puts go in one txn. With 1 they are plain puts
    #[arg(long, default_value_t = 128, value_parser = value_parser!(u8).range(1..=128))]
    puts_per_txn: u8,
    #[command(flatten)]
    sides: Sides,
    #[command(flatten)]
    setup: Setup,
}

impl Footprint {
    pub async fn run(self) -> Result<()> {
        ensure!(self.setup.members == 1, "this experiment has one member");
        let data = Dataset { keys: self.keys, value_bytes: self.value_bytes };
        let setup = self.setup.with_room_for(data.bytes());
        self.sides.compare(&setup, FIGURES, "footprint.csv", async |side| self.trial(side, data).await).await
    }

    async fn trial(&self, side: &Side, data: Dataset) -> Result<[f64; FIGURES.len()]> {
        let mut cluster = Cluster::start(&side.setup, &side.mode).await?;
        let address = cluster.client_addresses()[0];
        cluster.while_alive(data.fill_with(address, self.puts_per_txn.into(), &Progress::default())).await?;
        let [resident, anonymous, most] = settled_mebibytes(&mut cluster, ["VmRSS:", "RssAnon:", "VmHWM:"]).await?;
        cluster.kill(0)?;
        cluster.restart(0).await?;
        cluster.while_alive(time_until_serving(address)).await?;
        let [restarted] = settled_mebibytes(&mut cluster, ["VmRSS:"]).await?;
        data.check_count(address).await?;
        Ok([resident, anonymous, most, restarted])
    }
}

/// Lets the member settle, and returns the named sizes from its status file in `/proc`.
async fn settled_mebibytes<const N: usize>(cluster: &mut Cluster, names: [&str; N]) -> Result<[f64; N]> {
    tokio::time::sleep(SETTLING_TIME).await;
    cluster.check_alive()?;
    let process = cluster.process_ids().next().context("the cluster has no member")?;
    let (status, mut sizes) = (fs::read_to_string(format!("/proc/{process}/status"))?, [0.0; N]);
    for (size, name) in sizes.iter_mut().zip(names) {
        let kibibytes = status.lines().find_map(|line| line.strip_prefix(name)?.strip_suffix("kB"));
        *size = kibibytes.with_context(|| format!("the member's status lacks {name}"))?.trim().parse::<f64>()? / 1024.0;
    }
    Ok(sizes)
}
