//! Runs many seeds, or replays one.

use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};

use clap::Parser;
use epiraft_sim::Bug;
use epiraft_sim::chaos::{self, Plan};
use protocol::Mode;

/// Runs simulated clusters under random faults. Seeds take the modes and sizes in turn.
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
    /// Plant a bug, which some seed should then find.
    #[arg(long)]
    bug: Option<Bug>,
    /// Print every message and fault.
    #[arg(long)]
    trace: bool,
}

impl Arguments {
    fn plan(&self, seed: u64) -> Plan {
        let mode = self.modes[seed as usize % self.modes.len()];
        let members = self.members[seed as usize / self.modes.len() % self.members.len()].into();
        Plan { seed, members, mode, bug: self.bug }
    }
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let end = arguments.seed.saturating_add(arguments.seeds);
    let (next, entries, failures) = (AtomicU64::new(arguments.seed), AtomicU64::new(0), AtomicU64::new(0));
    let work = || {
        while let seed = next.fetch_add(1, Ordering::Relaxed)
            && seed < end
            && failures.load(Ordering::Relaxed) == 0
        {
            let plan = arguments.plan(seed);
            let (lines, result) = chaos::run_traced(plan, arguments.trace);
            lines.iter().for_each(|line| println!("{line}"));
            match result {
                Ok(summary) => entries.fetch_add(summary.committed.0, Ordering::Relaxed),
                Err(violation) => {
                    println!("--seed {seed} --seeds 1 --modes {} --members {}: {violation}", plan.mode, plan.members);
                    failures.fetch_add(1, Ordering::Relaxed)
                }
            };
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
    println!("{} seeds are clean; {} entries were committed", arguments.seeds, entries.into_inner());
    ExitCode::SUCCESS
}
