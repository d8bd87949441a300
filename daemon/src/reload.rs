//! SIGHUP: takes up new certificates, and names the changed settings that must wait for a restart.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use actors::Node;
use metrics::Metrics;
use net::Credentials;
use rustls::ServerConfig;
use tokio::sync::watch;
use toml::{Table, Value};

use crate::config::Config;
use crate::systemd;

const RELOADED_KEYS: [&str; 3] = ["tls.ca", "tls.cert", "tls.key"];
const EXPIRY_NOTICE: Duration = Duration::from_secs(30 * 86_400);

pub struct Reloader {
    path: PathBuf,
    name: String,
    started_with: Table,
    client_port: watch::Sender<Arc<ServerConfig>>,
    metrics: Arc<Metrics>,
}

impl Reloader {
    pub fn new(config: &Config, credentials: &Credentials, metrics: Arc<Metrics>) -> Self {
        publish_expiry(credentials, &metrics);
        Self {
            path: config.path.clone(),
            name: config.name.clone(),
            started_with: config.as_written(),
            client_port: watch::Sender::new(credentials.client_port()),
            metrics,
        }
    }

    pub fn client_port(&self) -> watch::Receiver<Arc<ServerConfig>> {
        self.client_port.subscribe()
    }

    pub async fn reload(&self, node: &Node) {
        systemd::reloading();
        match self.try_reload(node).await {
            Ok(()) => systemd::ready("running"),
            Err(error) => {
                tracing::error!("the reload failed, and nothing has changed: {error:#}");
                systemd::ready(&format!("running, but the last reload failed: {error:#}"));
            }
        }
    }

    async fn try_reload(&self, node: &Node) -> anyhow::Result<()> {
        let path = self.path.clone();
        // A slow disk must not hold up consensus, which shares this thread.
        let read = move || Config::load(&path).and_then(|config| Ok((config.credentials()?, config)));
        let (credentials, config) = tokio::task::spawn_blocking(read).await??;
        anyhow::ensure!(config.name == self.name, "the file is `{}`'s, and this is `{}`", config.name, self.name);

        node.set_credentials(&credentials);
        self.client_port.send_replace(credentials.client_port());
        publish_expiry(&credentials, &self.metrics);
        let mut changed = changed_keys("", &self.started_with, &config.as_written());
        if changed.remove("peers") {
            tracing::warn!("[[peers]] has changed, but it only founds a cluster; use `epiraft member`");
        }
        changed.retain(|key| !RELOADED_KEYS.contains(&key.as_str()));
        if !changed.is_empty() {
            tracing::warn!("these changed settings need a restart: {}", Vec::from_iter(changed).join(", "));
        }
        tracing::info!("reloaded the certificates");
        Ok(())
    }
}

fn publish_expiry(credentials: &Credentials, metrics: &Metrics) {
    for (label, expires) in credentials.expiries() {
        let seconds = expires.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        metrics.certificate_expiry.with_label_values(&[label]).set(seconds as i64);
        if expires < SystemTime::now() + EXPIRY_NOTICE {
            let date = humantime::format_rfc3339_seconds(expires);
            tracing::warn!("the {label} certificate is valid only until {date}; see `epiraft cert`");
        }
    }
}

/// The dotted keys that were added, removed or given another value.
fn changed_keys(prefix: &str, before: &Table, after: &Table) -> BTreeSet<String> {
    let (mut changed, empty) = (BTreeSet::new(), Table::new());
    for key in before.keys().chain(after.keys()) {
        let values = [before.get(key), after.get(key)];
        match values.map(|value| value.map_or(Some(&empty), Value::as_table)) {
            [Some(before), Some(after)] => changed.extend(changed_keys(&format!("{prefix}{key}."), before, after)),
            _ if values[0] != values[1] => _ = changed.insert(format!("{prefix}{key}")),
            _ => {}
        }
    }
    changed
}
