//! The experiment that keeps overwriting random keys while a client compacts, and measures the bytes that a member
//! writes to disk and the space that it uses there.

use std::convert::Infallible;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::value_parser;

use crate::cluster::{Cluster, Setup};
use crate::dataset::Dataset;
use crate::load::{Generator, Pace, Workload};
use crate::serving::time_until_serving;
use crate::sides::{Side, Sides};
use crate::{compactor, folder};

const CLIENTS: u32 = 100;
/// How long the generator runs between two checks of how many puts it has made.
const BURST: Duration = Duration::from_millis(250);
const POLL_INTERVAL: Duration = Duration::from_millis(10);
const FIGURES: [&str; 6] = [
    "bytes written for each byte put",
    "mean disk used for each live byte",
    "most disk used for each live byte",
    "puts/s",
    "puts that failed",
    "restart after the overwrites (s)",
];

#[derive(clap::Args)]
#[command(mut_arg("modes", |modes| modes.default_value("tree").help("The mode to compare")))]
#[command(mut_arg("members", |members| members.default_value("1")))]
#[command(mut_arg("cap_mib", |cap| cap.default_value("1024")))]
#[command(mut_arg("value_bytes", |bytes| bytes.default_value("8192")))]
#[command(mut_arg("keys", |keys| keys.default_value("65536").help("How many keys are live")))]
#[command(mut_arg("all_members", |all| all.hide(true)))]
pub struct Overwrite {
    /// How many passes come before the measurement, so that dead values reach their steady share of the disk. A pass is
    /// as many puts as there are keys
    #[arg(long, default_value_t = 2)]
    warm_up_passes: u16,
    /// How many passes are measured
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u16).range(1..))]
    passes: u16,
    /// The most puts per second. One to two seconds of them are history, which takes disk space and is not live
    #[arg(long, default_value_t = 4000, value_parser = value_parser!(u32).range(1..))]
    rate: u32,
    #[command(flatten)]
    sides: Sides,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

/// The totals of some passes.
#[derive(Default)]
struct Written {
    puts: u64,
    failures: u64,
    elapsed: Duration,
}

impl Overwrite {
    pub async fn run(self) -> Result<()> {
        let data = Dataset { keys: self.workload.keys, value_bytes: self.workload.value_bytes };
        let setup = self.setup.with_room_for(data.bytes());
        self.sides.compare(&setup, FIGURES, "overwrite.csv", async |side| self.trial(side, data).await).await
    }

    async fn trial(&self, side: &Side, data: Dataset) -> Result<[f64; FIGURES.len()]> {
        let mut cluster = Cluster::start(&side.setup, &side.mode).await?;
        let leader = cluster.wait_for_leader().await?;
        let (address, folder) = (cluster.client_addresses()[leader], cluster.data_folder(leader));
        cluster.while_alive(data.fill(address)).await?;
        let mut generator = Generator::connect(&self.workload.randomized(), &[address]).await?;
        let mut disk = Vec::new();
        let overwrite = async {
            eprintln!("  warming up");
            cluster.while_alive(self.write(&mut generator, self.warm_up_passes)).await?;
            eprintln!("  measuring");
            let before = cluster.bytes_written()?;
            let written = tokio::select! {
                written = cluster.while_alive(self.write(&mut generator, self.passes)) => written?,
                failed = sample_disk(&folder, &mut disk) => match failed? {},
            };
            Ok((written, cluster.bytes_written()? - before))
        };
        let outcome = compactor::during(address, overwrite).await;
        // A member that has ended explains a failure better than the client's error does.
        cluster.check_alive()?;
        let (written, bytes_written) = outcome?;

        cluster.kill(leader)?;
        cluster.restart(leader).await?;
        let restart = cluster.while_alive(time_until_serving(address)).await?;
        data.check_count(address).await?;
        let live = data.bytes() as f64;
        Ok([
            bytes_written as f64 / f64::from(side.setup.members) / (written.puts * data.pair_bytes()) as f64,
            disk.iter().sum::<f64>() / disk.len() as f64 / live,
            disk.iter().copied().fold(f64::NAN, f64::max) / live,
            written.puts as f64 / written.elapsed.as_secs_f64(),
            written.failures as f64,
            restart.as_secs_f64(),
        ])
    }

    async fn write(&self, generator: &mut Generator, passes: u16) -> Result<Written> {
        let mut written = Written::default();
        while written.puts < u64::from(passes) * self.workload.keys {
            let tally = generator.run(Pace::Limited { clients: CLIENTS, rate: self.rate }, BURST).await?;
            ensure!(tally.successes() > 0, "no put succeeds: {:?}", tally.errors);
            written.puts += tally.successes() as u64;
            written.failures += tally.errors.values().sum::<u64>();
            written.elapsed += tally.elapsed;
        }
        Ok(written)
    }
}

/// Keeps adding the folder's disk use to `samples`. Returns only on failure.
async fn sample_disk(folder: &Path, samples: &mut Vec<f64>) -> Result<Infallible> {
    loop {
        samples.push(folder::disk_bytes(folder)? as f64);
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
