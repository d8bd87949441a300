//! The experiment that cuts links under load, and times how long it takes until all members serve again.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::value_parser;

use crate::cluster::{self, Cluster, Setup};
use crate::load::{Pace, Tally, Workload, at_each};
use crate::network::{Conditions, EmulatedNetwork};
use crate::results::{Results, create_output_folder};
use crate::statistics::{median, millis};

const PACE: Pace = Pace::Rate(50);
const BEFORE_CUT: Duration = Duration::from_millis(500);
const AFTER_CUT: Duration = Duration::from_secs(3);

/// A pattern of cut links. Members are numbered starting at the leader, which is member 0.
struct Shape {
    name: &'static str,
    members: u8,
    /// Whether datagrams still get from one member to another.
    carries: fn(from: usize, to: usize) -> bool,
    /// Whether the old leader can still reach a majority, and so is expected to serve clients.
    leader_serves: bool,
}

const SHAPES: [Shape; 6] = [
    Shape {
        name: "one link of the leader is cut",
        members: 3,
        carries: |from, to| from + to != 1,
        leader_serves: true,
    },
    Shape { name: "the leader is unplugged", members: 3, carries: |from, to| from * to != 0, leader_serves: false },
    Shape {
        name: "only a follower's links work",
        members: 5,
        carries: |from, to| from == 2 || to == 2,
        leader_serves: true,
    },
    Shape {
        name: "the same without the leader",
        members: 5,
        carries: |from, to| (from == 2 || to == 2) && from * to != 0,
        leader_serves: false,
    },
    Shape { name: "a line", members: 5, carries: |from, to| from.abs_diff(to) == 1, leader_serves: true },
    Shape { name: "the leader hears nothing", members: 5, carries: |_, to| to != 0, leader_serves: false },
];

#[derive(clap::Args)]
#[command(mut_arg("members", |members| members.hide(true)))]
#[command(mut_arg("modes", |modes| modes.default_value("tree").hide(true)))]
#[command(mut_arg("all_members", |all| all.hide(true)))]
pub struct Partitions {
    /// How many fresh clusters to start for each pattern of cut links
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(1..))]
    runs: u8,
    /// The folder for the CSV file
    #[arg(long, default_value = "bench-results")]
    out: PathBuf,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

impl Partitions {
    pub async fn run(self) -> Result<()> {
        create_output_folder(&self.out)?;
        let mut results = Results::new(&["median (ms)", "longest (ms)"]);
        for shape in &SHAPES {
            let mut pauses = Vec::new();
            for _ in 0..self.runs {
                pauses.push(self.trial(shape).await?);
            }
            results.add(shape.name, [median(&mut pauses), pauses[pauses.len() - 1]]);
        }
        results.publish(&self.out.join("partitions.csv"))
    }

    /// Cuts the links of one fresh cluster. Returns the longest pause, in milliseconds, in the writes or reads of any
    /// member that is expected to serve.
    async fn trial(&self, shape: &Shape) -> Result<f64> {
        let (setup, size) = (self.setup.with_members(shape.members), usize::from(shape.members));
        let network = EmulatedNetwork::start(cluster::peer_addresses(&setup), Conditions::none_between(shape.members))?;
        let mut cluster =
            Cluster::start_with(&setup, "tree", "lan", |from, text| network.route(from, text, false)).await?;
        let (leader, mut addresses) = (cluster.wait_for_leader().await?, cluster.client_addresses());
        if !shape.leader_serves {
            addresses.remove(leader);
        }
        let cut = async {
            tokio::time::sleep(BEFORE_CUT.mul_f64(rand::random_range(1.0..1.5))).await;
            let number = |index| (index + size - leader) % size;
            network.keep_only(|from, to| (shape.carries)(number(from), number(to)));
            Ok(())
        };
        let (mut tallies, ()) =
            tokio::try_join!(at_each(&addresses, &self.workload, PACE, BEFORE_CUT + AFTER_CUT), cut)?;
        cluster.check_alive()?;
        tallies.iter_mut().flatten().for_each(Tally::end_with_last_request);
        let pause = tallies.iter().flatten().map(Tally::longest_pause).max().flatten();
        eprintln!("  {}: {pause:.0?}", shape.name);
        Ok(millis(pause))
    }
}
