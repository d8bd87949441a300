//! Formats measurements as a Markdown table, with a column for each measurement.

use comfy_table::{CellAlignment, Table, presets};

use crate::measure::Measurement;
use crate::statistics::{MEBIBYTE, ratio};

/// The mode that the others are compared with.
pub const BASELINE: &str = "raft";

/// A column's heading and the measurement that the column shows.
pub type Column = (String, Measurement);

/// One row of the table: its name, and how to compute its value from a measurement.
struct Figure {
    name: &'static str,
    decimals: usize,
    of: fn(&Measurement) -> Option<f64>,
}

const FIGURES: [Figure; 13] = [
    Figure { name: "puts/s", decimals: 0, of: |run| Some(run.tally.rate()) },
    Figure { name: "p50 latency, ms", decimals: 1, of: |run| milliseconds(run, 50) },
    Figure { name: "p99 latency, ms", decimals: 1, of: |run| milliseconds(run, 99) },
    Figure { name: "leader CPU, % of a core", decimals: 2, of: |run| Some(run.usage.leader_cpu? * 100.0) },
    Figure { name: "busiest member's CPU, %", decimals: 2, of: |run| Some(run.usage.busiest_cpu * 100.0) },
    Figure { name: "median member's CPU, %", decimals: 2, of: |run| Some(run.usage.median_cpu * 100.0) },
    Figure { name: "messages a put, whole cluster", decimals: 1, of: |run| each_put(run, run.usage.messages_sent) },
    Figure { name: "bytes a put, whole cluster", decimals: 0, of: |run| each_put(run, run.usage.bytes_sent) },
    Figure { name: "UDP bytes a put between zones", decimals: 0, of: |run| each_put(run, run.zone_traffic?.bytes) },
    Figure { name: "round trip between zones, ms", decimals: 1, of: |run| run.zone_traffic?.round_trip_milliseconds() },
    Figure {
        name: "p50 latency, round trips",
        decimals: 2,
        of: |run| ratio(milliseconds(run, 50)?, run.zone_traffic?.round_trip_milliseconds()?),
    },
    Figure { name: "datagrams lost, %", decimals: 2, of: |run| run.zone_traffic?.loss_percent() },
    Figure { name: "most memory, MiB", decimals: 0, of: |run| Some(run.usage.resident_bytes as f64 / MEBIBYTE) },
];

fn milliseconds(run: &Measurement, percent: usize) -> Option<f64> {
    Some(run.tally.percentile(percent)?.as_secs_f64() * 1e3)
}

fn each_put(run: &Measurement, total: u64) -> Option<f64> {
    ratio(total as f64, run.tally.successes() as f64)
}

/// Builds the table. If a column has the heading `baseline`, the other columns also show their ratio to that column.
pub fn table(columns: &[Column], baseline: Option<&str>) -> Table {
    let baseline = columns.iter().find(|(heading, _)| Some(heading.as_str()) == baseline);
    let mut table = Table::new();
    table.load_preset(presets::ASCII_MARKDOWN);
    table.set_header([""].into_iter().chain(columns.iter().map(|(heading, _)| heading.as_str())));
    let mut add = |name: &str, cell: &dyn Fn(&Column) -> String| {
        table.add_row([name.to_owned()].into_iter().chain(columns.iter().map(cell)));
    };
    for Figure { name, decimals, of } in FIGURES {
        if columns.iter().all(|(_, run)| of(run).is_none()) {
            continue;
        }
        add(name, &|(heading, run)| {
            let Some(value) = of(run) else { return "-".to_owned() };
            match baseline.filter(|(base, _)| base != heading).and_then(|(_, base)| ratio(value, of(base)?)) {
                Some(ratio) => format!("{value:.decimals$} ({ratio:.2}×)"),
                None => format!("{value:.decimals$}"),
            }
        });
    }
    add("elections", &|(_, run)| run.usage.elections.to_string());
    add("errors", &|(_, run)| run.tally.errors.values().sum::<u64>().to_string());
    let kinds: std::collections::BTreeSet<_> = columns.iter().flat_map(|(_, run)| run.tally.errors.keys()).collect();
    for kind in kinds {
        add(&format!("- {kind}"), &|(_, run)| run.tally.errors.get(kind).unwrap_or(&0).to_string());
    }
    table.column_iter_mut().skip(1).for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    table
}
