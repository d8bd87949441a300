//! Takes up new certificates and revocation lists while a member runs: by itself when their files change, and on SIGHUP.
//! Only SIGHUP reads the config file again, and it names the changed settings that must wait for a restart.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use actors::Node;
use metrics::Metrics;
use net::{ClientCertificates, Port};
use tokio::signal::unix::Signal;
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use toml::{Table, Value};

use super::systemd;
use crate::config::{Certificates, Config, Fingerprint, InUse, certificates_word};

const EXPIRY_NOTICE: Duration = Duration::from_secs(30 * 86_400);
const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// Files are installed one after another, and some are missing or short meanwhile. So a change is taken up only once
/// this many polls in a row have found the same, which is 4 to 6 seconds after the last write.
const STABLE_POLLS: usize = 3;

pub struct Reloader {
    /// As last read, at the start or on SIGHUP.
    config: Arc<Config>,
    /// Of the files that were last taken up.
    fingerprint: Fingerprint,
    in_use: InUse,
    started_with: Table,
    client_address: SocketAddr,
    /// Each is there if its port has TLS, which is settled at the start.
    client_port: Option<watch::Sender<Port>>,
    metrics_port: Option<watch::Sender<Port>>,
    metrics: Arc<Metrics>,
}

impl Reloader {
    pub fn new(
        config: &Config,
        client_address: SocketAddr,
        certificates: &Certificates,
        metrics: Arc<Metrics>,
    ) -> Self {
        let sender = |port: &Port| watch::Sender::new(port.clone());
        let reloader = Self {
            config: Arc::new(config.clone()),
            fingerprint: certificates.fingerprint,
            in_use: certificates.in_use.clone(),
            started_with: config.as_written(),
            client_address,
            client_port: config.clients_use_tls(client_address.ip()).then(|| sender(&certificates.client_port)),
            metrics_port: config.tls.metrics.is_some().then(|| sender(&certificates.metrics_port)),
            metrics,
        };
        publish(certificates, &reloader.metrics);
        reloader
    }

    pub fn client_port(&self) -> Option<watch::Receiver<Port>> {
        self.client_port.as_ref().map(watch::Sender::subscribe)
    }

    pub fn metrics_port(&self) -> Option<watch::Receiver<Port>> {
        self.metrics_port.as_ref().map(watch::Sender::subscribe)
    }

    /// Warns if the client port lets in strangers, or carries passwords unencrypted.
    pub fn warn_if_open(&self, config: &Config, node: &Node) {
        let (address, certificates) = (self.client_address, config.tls.client_certificates());
        let cause = match (&self.client_port, node.store().auth().is_enabled()) {
            (None, _) if address.ip().is_loopback() => return,
            (None, true) => {
                return tracing::warn!(
                    "passwords and tokens reach {address} unencrypted, because `insecure_clients` is set"
                );
            }
            (None, false) => "`insecure_clients` is set".to_owned(),
            (Some(_), is_enabled) if is_enabled || certificates == ClientCertificates::Required => return,
            (Some(_), _) => format!("`certificates` is {:?}, until auth is enabled", certificates_word(certificates)),
        };
        tracing::warn!("anyone who can reach {address} can read and write, because {cause}");
    }

    /// Runs for as long as the member does.
    pub async fn run(mut self, mut hangups: Signal, node: &Node) {
        let (mut seen, mut polls, mut last_complaint) = (self.fingerprint, 0, None);
        loop {
            tokio::select! {
                Some(()) = hangups.recv() => self.reload(node).await,
                () = tokio::time::sleep(POLL_INTERVAL) => {
                    let config = self.config.clone();
                    let Ok(found) = spawn_blocking(move || config.fingerprint()).await else { continue };
                    (seen, polls) = (found, if found == seen { STABLE_POLLS.min(polls + 1) } else { 1 });
                    let is_due = self.in_use.read_again_at.is_some_and(|time| time <= SystemTime::now());
                    if (found == self.fingerprint && !is_due) || polls < STABLE_POLLS {
                        continue;
                    }
                    // A failure is tried again at each poll, since it may pass: a disk's fault, or a clock that is behind.
                    let outcome = self.take_up_changed_files(found, node).await;
                    let is_news = std::mem::replace(&mut last_complaint, outcome.is_err().then_some(found)) != Some(found);
                    if let (Err(error), true) = (outcome, is_news) {
                        tracing::warn!("the certificate files have changed, but the old ones stay in use: {error:#}");
                    }
                }
            }
        }
    }

    async fn take_up_changed_files(&mut self, stable: Fingerprint, node: &Node) -> anyhow::Result<()> {
        let (config, before) = (self.config.clone(), self.in_use.clone());
        let (certificates, after) =
            spawn_blocking(move || (config.certificates_after(&before), config.fingerprint())).await?;
        // If the files changed again while they were read, later polls will find that.
        if after == stable {
            self.install(&certificates?, node);
            tracing::info!("took up the changed certificate files");
        }
        Ok(())
    }

    fn install(&mut self, certificates: &Certificates, node: &Node) {
        node.set_credentials(&certificates.peers);
        let ports = [(&self.client_port, &certificates.client_port), (&self.metrics_port, &certificates.metrics_port)];
        for (sender, port) in ports {
            sender.iter().for_each(|sender| _ = sender.send_replace(port.clone()));
        }
        publish(certificates, &self.metrics);
        for warning in certificates.in_use.warnings.iter().filter(|warning| !self.in_use.warnings.contains(warning)) {
            tracing::warn!("{warning}");
        }
        (self.fingerprint, self.in_use) = (certificates.fingerprint, certificates.in_use.clone());
    }

    async fn reload(&mut self, node: &Node) {
        systemd::reloading();
        match self.try_reload(node).await {
            Ok(()) => systemd::ready("running"),
            Err(error) => {
                tracing::error!("the reload failed, and nothing has changed: {error:#}");
                systemd::ready(&format!("running, but the last reload failed: {error:#}"));
            }
        }
    }

    async fn try_reload(&mut self, node: &Node) -> anyhow::Result<()> {
        let (path, name) = (self.config.path.clone(), &self.config.name);
        // A slow disk must not hold up consensus, which shares this thread.
        let read = move || Config::load(&path).and_then(|config| Ok((config.certificates()?, config)));
        let (certificates, config) = spawn_blocking(read).await??;
        anyhow::ensure!(config.name == *name, "the file is `{}`'s, and this is `{name}`", config.name);

        self.install(&certificates, node);
        self.warn_if_open(&config, node);
        let mut changed = changed_keys("", &self.started_with, &config.as_written());
        if changed.remove("peers") {
            tracing::warn!("[[peers]] has changed, but it only founds a cluster; use `epiraft member`");
        }
        // All of [tls] has been taken up, except whether a port has TLS at all.
        let switches_clients = config.clients_use_tls(self.client_address.ip()) != self.client_port.is_some();
        changed.retain(|key| !key.starts_with("tls.") || (key == "tls.insecure_clients" && switches_clients));
        if switches_clients && !changed.contains("tls.insecure_clients") {
            changed.insert("tls.client".to_owned());
        }
        if config.tls.metrics.is_some() != self.metrics_port.is_some() {
            changed.insert("tls.metrics".to_owned());
        }
        if !changed.is_empty() {
            tracing::warn!("these changed settings need a restart: {}", Vec::from_iter(changed).join(", "));
        }
        self.config = Arc::new(config);
        tracing::info!("reloaded the certificates");
        Ok(())
    }
}

fn publish(certificates: &Certificates, metrics: &Metrics) {
    for file in &certificates.lists {
        tracing::info!("revoked certificates in {}: {}", file.path.display(), file.count());
        file.staleness().inspect(|warning| tracing::warn!("{warning}"));
    }
    metrics.certificate_expiry.reset();
    for &(label, expires) in &certificates.expiries {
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
