//! Creates the `Service` and starts its background tasks.

use std::sync::Arc;
use std::time::Duration;

use actors::Node;
use metrics::Metrics;
use tokio::task::JoinSet;

use super::renewal_queue::RenewalQueue;
use super::service::Service;
use crate::limits::{Limits, LoginSettings};

/// How often caches are trimmed and gauges are updated.
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);

/// Creates the service and spawns its background tasks on the current runtime. The tasks stop when the returned set is
/// dropped.
pub(crate) fn start(
    node: Node,
    limits: Limits,
    logins: LoginSettings,
    metrics: Arc<Metrics>,
) -> (Arc<Service>, JoinSet<()>) {
    if logins.recovery_hash.is_some() {
        tracing::warn!(
            "`recovery_hash` is set, so this member accepts a second password for root; once you have reset root's \
             password, remove the setting and restart this member"
        );
    }
    let (renewals, renewer) = RenewalQueue::new(node.clone());
    let (service, mut tasks) = (Arc::new(Service::new(node, limits, logins, metrics, renewals)), JoinSet::new());
    tasks.spawn(renewer);
    tasks.spawn(make_auth_current(service.clone()));
    tasks.spawn(keep_token_clock_known(service.clone()));
    tasks.spawn(service.clone().track_leader());
    tasks.spawn(service.hub.clone().run());
    tasks.spawn(refresh_caches_and_gauges(service.clone()));
    (service, tasks)
}

async fn make_auth_current(service: Arc<Service>) {
    service.freshness.make_auth_current().await;
}

/// Learns the time on the cluster's token clock whenever this member does not know it. The member needs that time to
/// tell whether a token has expired.
async fn keep_token_clock_known(service: Arc<Service>) {
    let node = &service.node;
    let mut settings = node.token_clock().setting();
    while settings.wait_for(|setting| setting.offset.is_none()).await.is_ok() {
        node.until_leader(|leader| leader.is_some()).await;
        node.find_token_clock().await;
        tokio::time::sleep(node.election_timeout() / 4).await;
    }
}

/// Once a second, trims the watch caches, logs how many lines about denied calls and failed logins were suppressed, and
/// updates the gauges. It also reports compactions to the memory budget for responses, because a response to a slow
/// client can keep compacted records in memory.
async fn refresh_caches_and_gauges(service: Arc<Service>) {
    let Service { node, metrics, limits, response_budget, batches, .. } = &*service;
    metrics.quota.set(limits.quota_bytes.try_into().unwrap_or(i64::MAX));
    metrics.answer_budget.set(limits.answer_bytes.try_into().unwrap_or(i64::MAX));
    loop {
        batches.trim_caches();
        service.refusal_log.summarise();
        let (compacted, freed) = {
            let store = node.store();
            metrics.keys.set(store.key_count() as i64);
            metrics.revision.set(store.revision());
            metrics.compacted_revision.set(store.compacted());
            metrics.memory.with_label_values(&["index"]).set(store.index_size() as i64);
            metrics.alarms.set(store.alarms().count() as i64);
            (store.compacted(), store.freed())
        };
        response_budget.on_compacted(compacted, freed);
        metrics.answer_bytes.set(response_budget.used() as i64);
        let parts = [
            ("answers", response_budget.used()),
            ("requests", service.request_budget.used()),
            ("backlog", node.backlog_bytes()),
        ];
        parts.into_iter().for_each(|(part, bytes)| metrics.memory.with_label_values(&[part]).set(bytes as i64));
        service.refresh_room();
        metrics.store_size.set(node.store().size_in_use() as i64);
        metrics.auth_enabled.set(node.store().auth().is_enabled().into());
        metrics.disk_stalled.set(node.is_disk_stalled().into());
        tokio::time::sleep(REFRESH_INTERVAL).await;
    }
}
