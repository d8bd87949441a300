//! The experiment that restores etcd snapshots of several sizes, and converts the result back to etcd's format.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use comfy_table::{Table, presets};
use kv::{Command, Store};

use crate::child;
use crate::cluster::binary_or_default;

const MEGABYTE: u64 = 1_000_000;
const VERSIONS_OF_A_KEY: u64 = 2;
const POLL_INTERVAL: Duration = Duration::from_millis(5);

#[derive(clap::Args)]
pub struct Migration {
    /// The approximate size of each snapshot. Ratios are relative to the first
    #[arg(long, value_delimiter = ',', default_value = "200,2000")]
    megabytes: Vec<u64>,
    /// The size of each value
    #[arg(long, default_value_t = 1200)]
    value_bytes: usize,
    /// The epiraft binary [default: the one beside this program]
    #[arg(long)]
    binary: Option<PathBuf>,
}

impl Migration {
    pub async fn run(self) -> Result<()> {
        let mut table = Table::new();
        table.load_preset(presets::ASCII_MARKDOWN);
        table.set_header(["file, MB", "restore, s", "its memory, MB", "convert, s", "its memory, MB"]);
        let mut base = None;
        for &megabytes in &self.megabytes {
            eprintln!("{megabytes} MB");
            let folder = tempfile::Builder::new().prefix("epiraft-bench-").tempdir()?;
            let size = self.write_snapshot(megabytes * MEGABYTE, &folder.path().join("from-etcd"))?;
            let run = async |line| self.measure(folder.path(), line).await;
            let restore = run("restore from-etcd --quota 1TB --out cluster n1=127.0.0.1").await?;
            run("save backup --config cluster/n1/epiraft.toml").await?;
            let convert = run("convert backup --to etcd --out to-etcd").await?;
            let figures = [(size / MEGABYTE) as f64, restore.0, restore.1, convert.0, convert.1];
            let cells = figures.into_iter().zip(*base.get_or_insert(figures));
            table.add_row(cells.map(|(value, base)| format!("{value:.1} ({:.1}×)", value / base)));
        }
        println!("\nvalues of {} bytes\n\n{table}", self.value_bytes);
        Ok(())
    }

    /// Writes an etcd snapshot of about `bytes` bytes to `path`, and returns its exact size.
    fn write_snapshot(&self, bytes: u64, path: &Path) -> Result<u64> {
        let mut store = Store::default();
        let (value, keys) = (
            bytes::Bytes::from(vec![7; self.value_bytes]),
            bytes / (self.value_bytes as u64 + 160) / VERSIONS_OF_A_KEY,
        );
        for number in 0..keys * VERSIONS_OF_A_KEY {
            // Scatter the keys, because real clients do not write keys in sorted order.
            let key = format!("/registry/pods/{:016x}", (number % keys).wrapping_mul(0x9e37_79b9_7f4a_7c15));
            store.apply(&Command::put(key.into(), value.clone()).encode())?;
        }
        let (export, file) = (migrate::Export::of(&store), File::create(path)?);
        export.write(&file)?;
        file.sync_all()?;
        Ok(export.size())
    }

    /// Runs a subcommand of `epiraft snapshot`. Returns its duration in seconds and its peak memory in megabytes.
    async fn measure(&self, folder: &Path, line: &str) -> Result<(f64, f64)> {
        let mut command = child::command(&std::path::absolute(binary_or_default(&self.binary)?)?, None)?;
        command.arg("snapshot").args(line.split(' ')).current_dir(folder).stdout(Stdio::null());
        let (started, mut process, mut peak) = (Instant::now(), command.spawn()?, 0.0);
        loop {
            let figures = fs::read_to_string(format!("/proc/{}/status", process.id()))?;
            let kibibytes = figures.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
            peak = kibibytes.map_or(Ok(peak), str::parse)?;
            if let Some(status) = process.try_wait()? {
                ensure!(status.success(), "`epiraft snapshot {line}` failed");
                return Ok((started.elapsed().as_secs_f64(), peak * 1024.0 / MEGABYTE as f64));
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}
