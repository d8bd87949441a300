//! Chooses the systems that an experiment compares with epiraft, and reports their figures as ratios.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use crate::cluster::{ETCD, Setup};
use crate::results::{Results, create_output_folder};

#[derive(clap::Args)]
#[command(next_help_heading = "Comparison")]
pub struct Sides {
    /// Leave etcd out
    #[arg(long)]
    without_etcd: bool,
    /// Also measure this epiraft binary, such as the last release
    #[arg(long, value_name = "PATH")]
    other: Option<PathBuf>,
    /// The folder for the CSV file
    #[arg(long, default_value = "bench-results")]
    out: PathBuf,
}

/// One system to measure.
pub struct Side {
    pub name: &'static str,
    pub setup: Setup,
    pub mode: String,
    /// The heading of the column that divides epiraft's figures by this side's. epiraft itself has none.
    ratio: Option<&'static str>,
}

impl Sides {
    /// Returns the systems to measure, with epiraft first. It also makes the output folder, so that a bad `--out` fails
    /// early.
    pub fn list(&self, setup: &Setup) -> Result<Vec<Side>> {
        create_output_folder(&self.out)?;
        let mode = setup.modes.first().context("--modes must name a mode")?;
        let mut sides = vec![Side { name: "epiraft", setup: setup.clone(), mode: mode.clone(), ratio: None }];
        if !self.without_etcd {
            sides.push(Side { name: ETCD, setup: setup.clone(), mode: ETCD.into(), ratio: Some("epiraft / etcd") });
        }
        if let Some(other) = &self.other {
            ensure!(other.is_file(), "--other names {}, which is not a file", other.display());
            // Make the path absolute, because a bare file name would be looked up in PATH.
            let setup = setup.with_binary(&std::path::absolute(other)?);
            sides.push(Side { name: "other", setup, mode: mode.clone(), ratio: Some("epiraft / other") });
        }
        Ok(sides)
    }

    /// Measures each side once with `trial`, which returns a figure for each of `names`. The table is published after
    /// each side, so that a later failure does not lose the results so far.
    pub async fn compare<const N: usize>(
        &self,
        setup: &Setup,
        names: [&str; N],
        file: &str,
        trial: impl AsyncFn(&Side) -> Result<[f64; N]>,
    ) -> Result<()> {
        let (sides, mut figures) = (self.list(setup)?, Vec::new());
        for side in &sides {
            figures.push(trial(side).await.with_context(|| format!("the trial of {} failed", side.name))?.to_vec());
            self.publish(&sides[..figures.len()], &names, &figures, file)?;
        }
        Ok(())
    }

    /// Publishes a table with a row for each of `names`. `figures` holds the column of each side.
    pub fn publish(&self, sides: &[Side], names: &[&str], figures: &[Vec<f64>], file: &str) -> Result<()> {
        let columns = sides.iter().map(|side| side.name).chain(sides.iter().filter_map(|side| side.ratio));
        let mut results = Results::new(&columns.collect::<Vec<_>>());
        for (row, name) in names.iter().enumerate() {
            let ratios = figures[1..].iter().map(|theirs| figures[0][row] / theirs[row]);
            results.add(name, figures.iter().map(|column| column[row]).chain(ratios).collect::<Vec<_>>());
        }
        results.publish(&self.out.join(file))
    }
}
