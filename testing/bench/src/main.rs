//! `epiraft-bench` runs experiments on real `epiraft` processes, and observes them from outside. Each subcommand has a
//! module, and `docs/internals/benchmarks.md` holds the results.

mod auth;
mod background;
mod baseline;
mod capacity;
mod catch_up;
mod cgroup;
mod child;
mod cluster;
mod compactor;
mod compare;
mod dataset;
mod failover;
mod folder;
mod footprint;
mod grpc;
mod join;
mod load;
mod measure;
mod memory_cap;
mod migration;
mod mix;
mod neighbours;
mod network;
mod overload;
mod overwrite;
mod paper;
mod partitions;
mod pause;
mod pipeline;
mod range;
mod report;
mod results;
mod scrape;
mod serving;
mod sides;
mod stability;
mod statistics;
mod tcp_link;
mod threads;
mod versus;
mod wan;
mod watches;
mod zones;

use anyhow::{Result, bail};
use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};

/// A fast allocator, because the load generator shares the cores with the members that it measures.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Measures epiraft clusters on this machine. Each member is a process on its own loopback address.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Run `paper` and `versus` with their defaults
    All,
    /// Reproduce the paper's figures, with the same small share of a core for each member
    Paper(paper::Paper),
    /// Compare with etcd
    Versus(versus::Versus),
    /// Compare the rate of puts and reads with auth off, with auth on, and during a flood of wrong passwords
    Auth(auth::Auth),
    /// Compare the latency of puts during checkpoints, merges and a transfer with the usual one
    Background(background::Background),
    /// Compare the rate and latency of puts with those of another epiraft binary
    Baseline(baseline::Baseline),
    /// Load more data than a memory cap holds, and compare a restart and a cold list with etcd's
    Capacity(capacity::Capacity),
    /// Let a member miss many writes, and watch it catch up under load
    CatchUp(catch_up::CatchUp),
    /// Put the same load on a fresh cluster of each mode
    Compare(compare::Compare),
    /// Kill and freeze the leader, and compare the pause in writes with etcd's
    Failover(failover::Failover),
    /// Compare the memory that many small keys take with etcd's
    Footprint(footprint::Footprint),
    /// Time a new member that catches up across a long link, with etcd for comparison
    Join(join::Join),
    /// Time the reading and writing of etcd's snapshots of several sizes
    Migration(migration::Migration),
    /// Compare with etcd, or with another epiraft binary, under a load like that of Kubernetes
    Mix(mix::Mix),
    /// Time small calls beside heavy clients, with etcd for comparison
    Neighbours(neighbours::Neighbours),
    /// Offer more than a cluster can take, then check that it recovers
    Overload(overload::Overload),
    /// Overwrite random keys, and compare the bytes written and the disk used with etcd's
    Overwrite(overwrite::Overwrite),
    /// Cut links in several shapes, and time how long members stop serving
    Partitions(partitions::Partitions),
    /// Stop a relay or the leader under load, and time the pause in commits
    Pause(pause::Pause),
    /// Time a limited Range in stores of different sizes
    Range(range::Range),
    /// Check that a busy machine, an overload, a poor network or a frozen follower causes no election
    Stability(stability::Stability),
    /// Compare a lone member's rate of reads with two numbers of client threads
    Threads(threads::Threads),
    /// Put the same load on each mode, with delay and loss between zones
    Wan(wan::Wan),
    /// Compare the rate of puts with and without idle watches on other keys
    Watches(watches::Watches),
    /// Time writes and reads at every member, with delay and loss between zones
    Zones(zones::Zones),
    #[command(name = child::COMMAND, hide = true)]
    Child(child::Child),
}

fn main() -> Result<()> {
    run(Command::parse())
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::All => ["paper", "versus"].into_iter().try_for_each(|name| run(Command::parse_from(["", name]))),
        Command::Paper(experiment) => until_stopped(experiment.run()),
        Command::Versus(experiment) => until_stopped(experiment.run()),
        Command::Auth(experiment) => until_stopped(experiment.run()),
        Command::Background(experiment) => until_stopped(experiment.run()),
        Command::Capacity(experiment) => until_stopped(experiment.run()),
        Command::Footprint(experiment) => until_stopped(experiment.run()),
        Command::Join(experiment) => until_stopped(experiment.run()),
        Command::Baseline(experiment) => until_stopped(experiment.run()),
        Command::CatchUp(experiment) => until_stopped(experiment.run()),
        Command::Overwrite(experiment) => until_stopped(experiment.run()),
        Command::Compare(experiment) => until_stopped(experiment.run()),
        Command::Migration(experiment) => until_stopped(experiment.run()),
        Command::Mix(experiment) => until_stopped(experiment.run()),
        Command::Neighbours(experiment) => until_stopped(experiment.run()),
        Command::Threads(experiment) => until_stopped(experiment.run()),
        Command::Overload(experiment) => until_stopped(experiment.run()),
        Command::Pause(experiment) => until_stopped(experiment.run()),
        Command::Wan(experiment) => until_stopped(experiment.run()),
        Command::Range(experiment) => until_stopped(experiment.run()),
        Command::Watches(experiment) => until_stopped(experiment.run()),
        Command::Failover(experiment) => until_stopped(experiment.run()),
        Command::Partitions(experiment) => until_stopped(experiment.run()),
        Command::Stability(experiment) => until_stopped(experiment.run()),
        Command::Zones(experiment) => until_stopped(experiment.run()),
        Command::Child(child) => child.run(),
    }
}

/// Runs an experiment until it ends or until SIGINT or SIGTERM arrives. A signal drops the experiment, which kills its
/// members and removes their folders. The experiment runs on one thread, to leave the other cores to the cluster.
fn until_stopped(experiment: impl Future<Output = Result<()>>) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        tokio::select! {
            result = experiment => result,
            _ = interrupt.recv() => bail!("interrupted"),
            _ = terminate.recv() => bail!("terminated"),
        }
    })
}
