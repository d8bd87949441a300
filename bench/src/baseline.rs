//! The comparison with another epiraft binary, such as the last release: puts a second of each in turn, as medians.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use crate::cluster::{Cluster, Setup};
use crate::load::{Pace, Workload};
use crate::measure::{Turns, measure, warm_up};
use crate::report::median;
use crate::results::Results;

const SIDES: [&str; 2] = ["other", "this"];
const PACES: [(&str, Pace); 2] = [("100 clients", Pace::Clients(100)), ("1 client", Pace::Clients(1))];

#[derive(clap::Args)]
#[command(mut_arg("modes", |modes| modes.default_value("tree")))]
#[command(mut_arg("runs", |runs| runs.default_value("9")))]
pub struct Baseline {
    /// The epiraft binary to compare with
    #[arg(long, value_name = "PATH")]
    other: PathBuf,
    /// The folder for the CSV file
    #[arg(long, default_value = "bench-results")]
    out: PathBuf,
    #[command(flatten)]
    turns: Turns,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

impl Baseline {
    pub async fn run(self) -> Result<()> {
        ensure!(self.other.is_file(), "--other names {}, which is not a file", self.other.display());
        std::fs::create_dir_all(&self.out).with_context(|| format!("cannot make {}", self.out.display()))?;
        // A bare name would be looked up in PATH.
        let setups = [self.setup.with_binary(&std::path::absolute(&self.other)?), self.setup.clone()];
        let mut results = Results::new(&["other (puts/s)", "this (puts/s)", "median ratio of a pair"]);
        for mode in &self.setup.modes {
            let mut rates = PACES.map(|_| SIDES.map(|_| Vec::new()));
            for side in self.turns.sides() {
                let mut cluster = Cluster::start(&setups[side], mode).await?;
                let mut generator = warm_up(&mut cluster, &self.workload, PACES[0].1).await?;
                for ((name, pace), rates) in PACES.into_iter().zip(&mut rates) {
                    let tally = measure(&mut cluster, &mut generator, pace, self.turns.spell()).await?.tally;
                    eprintln!("  {}, {name}: {:.0} a second; errors: {:?}", SIDES[side], tally.rate(), tally.errors);
                    rates[side].push(tally.rate());
                }
            }
            for ((name, _), rates) in PACES.into_iter().zip(rates) {
                // The machine's speed drifts, so each figure is set against its neighbour in time.
                let mut ratios: Vec<_> = rates[0].iter().zip(&rates[1]).map(|(other, this)| this / other).collect();
                let [other, this] = rates.map(|mut rates| median(&mut rates));
                results.add(&format!("{mode}: {name}"), [other, this, median(&mut ratios)]);
            }
        }
        results.publish(&self.out.join("baseline.csv"))
    }
}
