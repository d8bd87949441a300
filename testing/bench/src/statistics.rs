//! The medians, percentiles, ratios and units that the experiments share.

use std::time::Duration;

pub const MEBIBYTE: f64 = 1_048_576.0;

/// Returns `value / base`, or `None` if `base` is not positive.
pub fn ratio(value: f64, base: f64) -> Option<f64> {
    (base > 0.0).then(|| value / base)
}

/// Returns a percentile of sorted values by the nearest-rank method, or `None` if there are no values.
pub fn percentile<T: Copy>(sorted: &[T], percent: usize) -> Option<T> {
    sorted.get((sorted.len() * percent).div_ceil(100).saturating_sub(1)).copied()
}

/// Sorts `values` and returns their median. The median of no values is NaN.
pub fn median(values: &mut [f64]) -> f64 {
    if values.is_empty() {
        return f64::NAN;
    }
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

/// Returns the median of each side, and the median ratio of the second side to the first. The machine's speed drifts,
/// so each ratio is taken between two values that were measured next to each other.
pub fn compare_pairs(sides: [Vec<f64>; 2]) -> [f64; 3] {
    let mut ratios: Vec<_> = sides[0].iter().zip(&sides[1]).map(|(first, second)| second / first).collect();
    let [first, second] = sides.map(|mut side| median(&mut side));
    [first, second, median(&mut ratios)]
}

/// Converts a duration to milliseconds, and `None` to NaN.
pub fn millis(span: Option<Duration>) -> f64 {
    span.map_or(f64::NAN, |span| span.as_secs_f64() * 1e3)
}
