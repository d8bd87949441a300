//! The simulator's command line, which runs many seeds or replays one.

use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};

use clap::Parser;
use epiraft_sim::chaos::{self, Plan};
use epiraft_sim::{Bug, Violation, graphs};
use protocol::Mode;

/// Runs simulated clusters under random faults. Successive seeds cycle through the given modes and cluster sizes.
#[derive(Parser)]
struct Arguments {
    /// The first seed.
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds to run.
    #[arg(long, default_value_t = 1000)]
    seeds: u64,
    #[arg(long, value_delimiter = ',', default_values_t = Mode::ALL)]
    modes: Vec<Mode>,
    #[arg(long, value_delimiter = ',', default_values_t = [1, 2, 3, 3, 3, 4, 5, 5, 7], value_parser = clap::value_parser!(u8).range(1..))]
    members: Vec<u8>,
    /// Plant a known bug, to check that some seed finds it.
    #[arg(long)]
    bug: Option<Bug>,
    /// Instead of faults, run mode `tree` on random graphs, and require that each connected majority serves.
    #[arg(long, conflicts_with_all = ["modes", "bug", "trace"])]
    graphs: bool,
    /// Stop after this many seeds have failed.
    #[arg(long, default_value_t = 1)]
    failures: u64,
    /// Print every message and fault.
    #[arg(long)]
    trace: bool,
}

impl Arguments {
    /// Runs one seed. If the run fails, the error starts with the arguments that replay it.
    fn run(&self, seed: u64) -> Result<(), String> {
        let plan = self.plan(seed);
        let replay = format!("--seed {seed} --seeds 1 --members {}", plan.members);
        if self.graphs {
            return graphs::run(seed, plan.members)
                .map(drop)
                .map_err(|violation| format!("{replay} --graphs: {violation}"));
        }
        let broke = |_| (Vec::new(), Err(Violation("an assertion failed".to_owned())));
        let (lines, result) = std::panic::catch_unwind(|| chaos::run_traced(plan, self.trace)).unwrap_or_else(broke);
        lines.iter().for_each(|line| println!("{line}"));
        result.map(drop).map_err(|violation| format!("{replay} --modes {}: {violation}", plan.mode))
    }

    fn plan(&self, seed: u64) -> Plan {
        let mode = self.modes[seed as usize % self.modes.len()];
        let members = self.members[seed as usize / self.modes.len() % self.members.len()].into();
        Plan { seed, members, mode, bug: self.bug }
    }
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let end = arguments.seed.saturating_add(arguments.seeds);
    let (next, failures) = (AtomicU64::new(arguments.seed), AtomicU64::new(0));
    let work = || {
        while let seed = next.fetch_add(1, Ordering::Relaxed)
            && seed < end
            && failures.load(Ordering::Relaxed) < arguments.failures
        {
            if let Err(failure) = arguments.run(seed) {
                println!("{failure}");
                failures.fetch_add(1, Ordering::Relaxed);
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    if failures.into_inner() > 0 {
        return ExitCode::FAILURE;
    }
    println!("{} seeds are clean", arguments.seeds);
    ExitCode::SUCCESS
}
