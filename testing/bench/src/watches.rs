//! The experiment that measures how much idle watches on other keys slow down puts.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use api::client::{self, Streaming, Tls};
use api::proto::watch_request::RequestUnion;
use api::proto::{WatchCancelRequest, WatchCreateRequest, WatchRequest, WatchResponse};
use clap::value_parser;
use comfy_table::{Table, presets};
use tokio::sync::mpsc::Sender;

use crate::cluster::{Cluster, Setup};
use crate::load::{Pace, Workload};
use crate::measure::warm_up;
use crate::statistics::median;

const WATCHES_PER_STREAM: usize = 100;

#[derive(clap::Args)]
#[command(mut_arg("modes", |modes| modes.default_value("tree")))]
#[command(mut_arg("all_members", |all| all.hide(true)))]
pub struct Watches {
    /// How many watches the leader holds; half are on a key, and half on a prefix
    #[arg(long, default_value_t = 10_000)]
    watches: usize,
    /// How many rounds to run. Each round measures once with the watches and once without
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// How long each measurement lasts
    #[arg(long, default_value_t = 500, value_parser = value_parser!(u64).range(1..))]
    milliseconds: u64,
    /// How many puts are under way at once
    #[arg(long, default_value_t = 256, value_parser = value_parser!(u32).range(1..))]
    clients: u32,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

impl Watches {
    pub async fn run(self) -> Result<()> {
        let (pace, duration) = (Pace::Clients(self.clients), Duration::from_millis(self.milliseconds));
        let mut table = Table::new();
        table.load_preset(presets::ASCII_MARKDOWN);
        table.set_header(["mode", "puts/s without", "puts/s with", "ratio within a round", "lowest", "highest"]);
        for mode in &self.setup.modes {
            let mut cluster = Cluster::start(&self.setup, mode).await?;
            let mut generator = warm_up(&mut cluster, &self.workload, pace).await?;
            let leader = cluster.wait_for_leader().await?;
            let address = cluster.client_addresses()[leader];
            let mut rates = [Vec::new(), Vec::new()];
            for round in 0..usize::from(self.rounds) {
                // Alternate the order, so that a drift in the machine's speed favours neither side.
                for watched in [round % 2, 1 - round % 2] {
                    let streams = open(address, watched * self.watches, self.workload.keys).await?;
                    let tally = generator.run(pace, duration).await?;
                    ensure!(tally.errors.is_empty(), "puts failed: {:?}", tally.errors);
                    rates[watched].push(tally.rate());
                    for stream in streams {
                        stream.cancel().await?;
                    }
                }
            }
            let mut ratios: Vec<_> = rates[1].iter().zip(&rates[0]).map(|(with, without)| with / without).collect();
            let rates = rates.map(|mut rates| format!("{:.0}", median(&mut rates)));
            let ratios = [median(&mut ratios), ratios[0], ratios[ratios.len() - 1]].map(|ratio| format!("{ratio:.2}×"));
            table.add_row([mode.clone()].into_iter().chain(rates).chain(ratios));
        }
        println!("\n{} idle watches, {pace}, medians of {} rounds\n\n{table}", self.watches, self.rounds);
        Ok(())
    }
}

struct Stream {
    requests: Sender<WatchRequest>,
    answers: Streaming<WatchResponse>,
    ids: Vec<i64>,
}

/// Opens `watches` watches on keys that are never written. The watched keys are interleaved with the written keys, so
/// that the member cannot rule out all watches with one range check.
async fn open(address: SocketAddr, watches: usize, keys: u64) -> Result<Vec<Stream>> {
    let create = |number: usize| {
        let stem = format!("bench/{:08}/{number}", number as u64 % keys);
        let range_end = if number.is_multiple_of(2) { String::new() } else { format!("{stem}0") }.into();
        let request = WatchCreateRequest { key: format!("{stem}/").into(), range_end, ..Default::default() };
        WatchRequest { request_union: Some(RequestUnion::CreateRequest(request)) }
    };
    let mut streams = Vec::new();
    for first in (0..watches).step_by(WATCHES_PER_STREAM) {
        let numbers = first..watches.min(first + WATCHES_PER_STREAM);
        let channel = client::connect(&address.to_string(), &Tls::default()).await?;
        let (requests, answers) = client::watch(channel, create(first)).await?;
        let mut stream = Stream { requests, answers, ids: Vec::new() };
        for number in numbers.clone().skip(1) {
            stream.requests.send(create(number)).await?;
        }
        for _ in numbers {
            let answer = stream.answer().await?;
            ensure!(answer.created && !answer.canceled, "a watch was refused: {}", answer.cancel_reason);
            stream.ids.push(answer.watch_id);
        }
        streams.push(stream);
    }
    Ok(streams)
}

impl Stream {
    async fn answer(&mut self) -> Result<WatchResponse> {
        self.answers.message().await?.context("a watch stream ended")
    }

    /// Cancels the stream's watches and waits for the confirmations. The confirmations prove that each watch was alive
    /// and idle, and that it is gone before the next measurement.
    async fn cancel(mut self) -> Result<()> {
        for &watch_id in &self.ids {
            let request_union = Some(RequestUnion::CancelRequest(WatchCancelRequest { watch_id }));
            self.requests.send(WatchRequest { request_union }).await?;
        }
        for _ in 0..self.ids.len() {
            let answer = self.answer().await?;
            ensure!(answer.canceled && answer.events.is_empty(), "a watch was not idle: {answer:?}");
        }
        Ok(())
    }
}
