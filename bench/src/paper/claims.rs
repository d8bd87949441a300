//! The paper's two headlines beside ours, against both baselines.

use super::{CEILING, LEADER, RATE, UNBATCHED};
use crate::results::Results;

/// In each set of results a series ends with its point at no limit. A claim is left out if one of its series was not
/// run.
pub fn compare(measured: &Results, simulated: &Results, rates: &[u32]) -> Results {
    let mut claims = Results::new(&["the paper", "against unbatched Raft", "against raft"]);
    let mut add = |name: &str, claimed: f64, series: &str, figure: &dyn Fn(&str) -> Option<f64>| {
        if let [Some(ours), Some(unbatched), Some(batched)] = [series, UNBATCHED, "raft"].map(figure) {
            claims.add(name, [claimed, ours / unbatched, ours / batched]);
        }
    };
    for (kind, results, column) in
        [("measured", measured, RATE), ("derived", measured, CEILING), ("simulated", simulated, RATE)]
    {
        add(&format!("Version 1 throughput ({kind})"), 6.0, "gossip", &|series| results.column(series, column).last());
    }
    for (place, rate) in rates.iter().enumerate() {
        let name = format!("Version 2 leader CPU at up to {rate} puts/s (measured)");
        add(&name, 1.0 / 3.0, "gossip-commit", &|series| measured.column(series, LEADER).nth(place));
    }
    claims
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn throughput_is_compared_at_no_limit_and_a_missing_series_gives_no_claim() {
        let mut results = Results::new(&[RATE, CEILING, LEADER]);
        for (series, top) in [(UNBATCHED, 500.0), ("raft", 2000.0), ("gossip", 4000.0)] {
            results.add(series, [100.0, 1.0, 1.0]);
            results.add(series, [top, 1.0, 1.0]);
        }
        let claims = compare(&results, &results, &[100]);
        let against = |name, baseline| claims.column(name, baseline).collect::<Vec<_>>();
        assert_eq!(against("Version 1 throughput (measured)", "against unbatched Raft"), [8.0]);
        assert_eq!(against("Version 1 throughput (simulated)", "against raft"), [2.0]);
        assert_eq!(against("Version 2 leader CPU at up to 100 puts/s (measured)", "against raft"), [0.0; 0]);
    }
}
