//! Checks the paper's two main claims, and the throughput of mode `tree`, against unbatched Raft, mode `raft` and etcd.

use super::{LEADER, RATE, UNBATCHED};
use crate::cluster::ETCD;
use crate::results::Results;

/// Returns a row of ratios for each claim whose series was run. The last point of each series in `measured` must be the
/// one without a rate limit.
pub fn compare(measured: &Results, rates: &[u32]) -> Results {
    let mut claims = Results::new(&["the paper", "against unbatched Raft", "against raft", "against etcd"]);
    let mut add = |name: &str, claimed: f64, series: &str, figure: &dyn Fn(&str) -> Option<f64>| {
        if let Some(ours) = figure(series) {
            let [unbatched, batched, etcd] = [UNBATCHED, "raft", ETCD].map(|it| ours / figure(it).unwrap_or(f64::NAN));
            claims.add(name, [claimed, unbatched, batched, etcd]);
        }
    };
    let top_rate = |series: &str| measured.column(series, RATE).last();
    add("Version 1 throughput", 6.0, "gossip", &top_rate);
    add("tree throughput", f64::NAN, "tree", &top_rate);
    for (index, rate) in rates.iter().enumerate() {
        let name = format!("Version 2 leader CPU at up to {rate} puts/s");
        add(&name, 1.0 / 3.0, "gossip-commit", &|series| measured.column(series, LEADER).nth(index));
    }
    claims
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn throughput_is_compared_at_no_limit_and_a_missing_series_gives_no_claim() {
        let mut results = Results::new(&[RATE, LEADER]);
        for (series, top) in [(UNBATCHED, 500.0), ("raft", 2000.0), ("gossip", 4000.0)] {
            results.add(series, [100.0, 1.0]);
            results.add(series, [top, 1.0]);
        }
        let claims = compare(&results, &[100]);
        let against = |name, baseline| claims.column(name, baseline).collect::<Vec<_>>();
        assert_eq!(against("Version 1 throughput", "against unbatched Raft"), [8.0]);
        assert_eq!(against("Version 1 throughput", "against raft"), [2.0]);
        assert_eq!(against("Version 2 leader CPU at up to 100 puts/s", "against raft"), [0.0; 0]);
    }
}
