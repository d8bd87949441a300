//! Finds the simulator's CPU costs from what real members did and spent.

use std::time::Duration;

use sim::Costs;

use crate::measure::Measurement;

/// One member during one run: its messages, kibibytes and client requests, and the CPU seconds that they took.
pub struct Observation {
    work: [f64; 3],
    cpu_seconds: f64,
}

impl Observation {
    pub fn of(run: &Measurement) -> impl Iterator<Item = Self> {
        run.usage.members.iter().map(|member| {
            let requests = if member.leads { run.tally.successes() as f64 } else { 0.0 };
            Self {
                work: [member.messages as f64, member.bytes as f64 / 1024.0, requests],
                cpu_seconds: member.cpu_seconds,
            }
        })
    }
}

/// The cost of a request is given, from a member that has no peers: a leader's bytes grow with its requests, so a fit
/// cannot tell the two apart. The rest is least squares with no cost below zero, by adjusting one cost at a time.
pub fn fit(observations: &[Observation], request: Duration) -> Costs {
    let mut costs = [0.0, 0.0, request.as_secs_f64()];
    for kind in (0..2).cycle().take(2000) {
        let error = |seen: &Observation| {
            seen.cpu_seconds - seen.work.iter().zip(costs).map(|(work, cost)| work * cost).sum::<f64>()
        };
        let slope: f64 = observations.iter().map(|seen| error(seen) * seen.work[kind]).sum();
        let weight: f64 = observations.iter().map(|seen| seen.work[kind].powi(2)).sum();
        costs[kind] = f64::max(0.0, costs[kind] + slope / weight.max(f64::EPSILON));
    }
    let [message, kibibyte, request] = costs.map(Duration::from_secs_f64);
    Costs { message, kibibyte, request }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_costs_are_found_again() {
        let seen = [[1000.0, 50.0, 0.0], [400.0, 900.0, 0.0], [5000.0, 700.0, 300.0], [100.0, 80.0, 900.0]]
            .map(|work| Observation { work, cpu_seconds: work[0] * 40e-6 + work[1] * 5e-6 + work[2] * 90e-6 });
        let Costs { message, kibibyte, request } = fit(&seen, Duration::from_micros(90));
        assert_eq!([message, kibibyte, request].map(|cost| (cost.as_secs_f64() * 1e6).round()), [40.0, 5.0, 90.0]);
    }
}
