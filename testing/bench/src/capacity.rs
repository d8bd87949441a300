//! The experiment that gives one member more data than its memory cap, kills it, and times its restart and a list of
//! all its keys from a cold page cache.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::value_parser;

use crate::cluster::{Cluster, Setup};
use crate::dataset::{Dataset, Progress};
use crate::folder;
use crate::memory_cap::MemoryCap;
use crate::serving::time_until_serving;
use crate::sides::{Side, Sides};
use crate::statistics::MEBIBYTE;

const POLL_INTERVAL: Duration = Duration::from_millis(20);
const FIGURES: [&str; 10] = [
    "values acknowledged (MiB)",
    "killed by the kernel",
    "most anonymous memory (MiB)",
    "puts sent again",
    "load (s)",
    "disk used (MiB)",
    "restart until a linearizable read (s)",
    "page cache left before the list (MiB)",
    "cold list (s)",
    "values checked (MiB)",
];

#[derive(clap::Args)]
#[command(mut_arg("modes", |modes| modes.default_value("tree").help("The mode to compare")))]
#[command(mut_arg("members", |members| members.default_value("1").hide(true)))]
#[command(mut_arg("cap_mib", |cap| cap.default_value("512")))]
pub struct Capacity {
    /// How many MiB of values the member gets
    #[arg(long, default_value_t = 4096, value_parser = value_parser!(u32).range(1..))]
    data_mib: u32,
    /// The size of each value
    #[arg(long, default_value_t = 8192, value_parser = value_parser!(u32).range(1..=1 << 20))]
    value_bytes: u32,
    #[command(flatten)]
    sides: Sides,
    #[command(flatten)]
    setup: Setup,
}

/// One member on its way through the experiment. A figure stays `None` if the member is killed before that step ends.
struct Trial {
    cluster: Cluster,
    most_anonymous_bytes: u64,
    load: Option<Duration>,
    disk_bytes: Option<u64>,
    restart: Option<Duration>,
    page_cache_bytes: Option<u64>,
    list: Option<Duration>,
}

impl Capacity {
    pub async fn run(self) -> Result<()> {
        ensure!(self.setup.members == 1, "this experiment has one member");
        let data = Dataset::of_size(self.data_mib, self.value_bytes)?;
        let setup = self.setup.with_room_for(data.bytes());
        self.sides.compare(&setup, FIGURES, "capacity.csv", async |side| measure(side, data).await).await
    }
}

async fn measure(side: &Side, data: Dataset) -> Result<[f64; FIGURES.len()]> {
    let mut trial = Trial {
        cluster: Cluster::start(&side.setup, &side.mode).await?,
        most_anonymous_bytes: 0,
        load: None,
        disk_bytes: None,
        restart: None,
        page_cache_bytes: None,
        list: None,
    };
    let progress = Progress::default();
    let (outcome, kills) = (trial.run(data, &progress).await, trial.cap()?.kills()?);
    // A kill for lack of memory is a result of the experiment. Any other failure is an error.
    if kills == 0 {
        outcome?;
    }
    let seconds = |span: Option<Duration>| span.map_or(f64::NAN, |span| span.as_secs_f64());
    let mebibytes = |bytes: Option<u64>| bytes.map_or(f64::NAN, |bytes| bytes as f64 / MEBIBYTE);
    let values = |keys: u64| keys * u64::from(data.value_bytes);
    Ok([
        mebibytes(Some(values(progress.keys.get()))),
        kills as f64,
        mebibytes(Some(trial.most_anonymous_bytes)),
        progress.retries.get() as f64,
        seconds(trial.load),
        mebibytes(trial.disk_bytes),
        seconds(trial.restart),
        mebibytes(trial.page_cache_bytes),
        seconds(trial.list),
        mebibytes(trial.list.map(|_| values(data.keys))),
    ])
}

impl Trial {
    fn cap(&self) -> Result<&MemoryCap> {
        self.cluster.memory_cap(0).context("this experiment needs --cap-mib")
    }

    async fn run(&mut self, data: Dataset, progress: &Progress) -> Result<()> {
        let (address, folder) = (self.cluster.client_addresses()[0], self.cluster.data_folder(0));
        eprintln!("  putting {} keys", data.keys);
        let began = Instant::now();
        self.watching(data.fill_with(address, 1, progress)).await?;
        self.load = Some(began.elapsed());

        self.cluster.kill(0)?;
        self.disk_bytes = Some(folder::disk_bytes(&folder)?);
        folder::evict(&folder)?;
        eprintln!("  restarting after SIGKILL");
        self.cluster.restart(0).await?;
        self.restart = Some(self.watching(time_until_serving(address)).await?);

        // Evict again, because the restart has read some of the files, or all of them.
        folder::evict(&folder)?;
        self.page_cache_bytes = Some(self.cap()?.page_cache_bytes()?);
        eprintln!("  listing and checking all keys");
        self.list = Some(self.watching(data.list_and_check(address, false)).await?);
        Ok(())
    }

    /// Runs `work` while it samples the member's anonymous memory, of which the kernel keeps no peak. Fails as soon as
    /// the member has ended.
    async fn watching<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut work = std::pin::pin!(work);
        loop {
            let ended = tokio::time::timeout(POLL_INTERVAL, &mut work).await;
            self.most_anonymous_bytes = self.most_anonymous_bytes.max(self.cap()?.anonymous_bytes()?);
            self.cluster.check_alive()?;
            if let Ok(outcome) = ended {
                return outcome;
            }
        }
    }
}
