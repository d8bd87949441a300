//! Shows the memory budget to the operator.

use bytesize::ByteSize;
use metrics::Metrics;

use crate::config::{Config, MemoryBudget};

/// Exports the budget and its shares, and warns about a budget that the member cannot really use.
pub fn announce(config: &Config, metrics: &Metrics) {
    let Config { memory, store, settings, limits, .. } = config;
    let gauge = |bytes: u64| i64::try_from(bytes).unwrap_or(i64::MAX);
    metrics.memory_budget.set(gauge(memory.0));
    metrics.memory_limit.with_label_values(&["index"]).set(gauge(store.index_bytes));
    let shares = [
        ("cache", store.cache_bytes),
        ("log", settings.max_log_bytes),
        ("requests", limits.arriving_bytes),
        ("answers", limits.answer_bytes),
    ];
    shares
        .into_iter()
        .for_each(|(part, bytes)| metrics.memory_limit.with_label_values(&[part]).set(gauge(bytes as u64)));
    if let Some(available) = MemoryBudget::available().filter(|available| available.0 < memory.0) {
        tracing::warn!(
            "`memory_bytes` is {}, but this member's cgroup or machine has only {}, so the kernel may kill the member \
             before it refuses puts; lower `memory_bytes`, or remove it",
            ByteSize(memory.0),
            ByteSize(available.0)
        );
    }
}
