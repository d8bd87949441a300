//! Reloads certificates and revocation lists while a member runs, both when their files change and on SIGHUP.
//!
//! Only SIGHUP also reads the config file again. It applies the `[tls]` settings, and logs which other changed settings
//! need a restart.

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
use crate::config::{Certificates, Config, Fingerprint, InUse, client_certificates_name};

/// A certificate that expires within this time causes a warning when it is loaded.
const EXPIRY_NOTICE: Duration = Duration::from_secs(30 * 86_400);
const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// Changed files are loaded only after this many polls in a row have seen the same content, which is 4 to 6 seconds
/// after the last write. An operator installs the files one by one, so some are missing or incomplete for a moment.
const STABLE_POLLS: usize = 3;

/// Watches the TLS files, and passes new certificates to the peer, client and metrics ports.
pub struct Reloader {
    /// The config file as it was last read, at startup or on SIGHUP.
    config: Arc<Config>,
    /// A hash of the contents of the TLS files, as they were when they were last loaded.
    fingerprint: Fingerprint,
    in_use: InUse,
    /// The config file's keys at startup. A reload compares against them to find the changes that need a restart.
    started_with: Table,
    client_address: SocketAddr,
    /// Sends new TLS settings to the client port, or is `None` if that port has no TLS. Only a restart turns TLS on or
    /// off. The same goes for `metrics_port`.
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
        report_certificates(certificates, &metrics);
        Self {
            config: Arc::new(config.clone()),
            fingerprint: certificates.fingerprint,
            in_use: certificates.in_use.clone(),
            started_with: config.as_written(),
            client_address,
            client_port: config.clients_use_tls(client_address.ip()).then(|| sender(&certificates.client_port)),
            metrics_port: config.tls.metrics.is_some().then(|| sender(&certificates.metrics_port)),
            metrics,
        }
    }

    pub fn client_port(&self) -> Option<watch::Receiver<Port>> {
        self.client_port.as_ref().map(watch::Sender::subscribe)
    }

    pub fn metrics_port(&self) -> Option<watch::Receiver<Port>> {
        self.metrics_port.as_ref().map(watch::Sender::subscribe)
    }

    /// Logs a warning if the client port accepts unauthenticated clients, or carries passwords unencrypted.
    pub fn warn_if_insecure(&self, config: &Config, node: &Node) {
        let (address, certificates) = (self.client_address, config.tls.client_certificates());
        let cause = match (&self.client_port, node.store().auth().is_enabled()) {
            (None, _) if address.ip().is_loopback() => return,
            (None, true) => {
                return tracing::warn!(
                    "passwords and tokens reach {address} unencrypted, because `insecure_clients` is set; to turn TLS \
                     on, remove that setting and restart this member"
                );
            }
            (None, false) => "`insecure_clients` is set".to_owned(),
            (Some(_), is_enabled) if is_enabled || certificates == ClientCertificates::Required => return,
            (Some(_), _) => format!(
                "`certificates` is {:?} and authentication is off; see `epiraft auth enable`",
                client_certificates_name(certificates)
            ),
        };
        tracing::warn!("anyone who can reach {address} can read and write, because {cause}");
    }

    /// Polls the TLS files and handles SIGHUP. This function never returns.
    pub async fn run(mut self, mut hangups: Signal, node: &Node) {
        let (mut seen, mut polls, mut last_failed) = (self.fingerprint, 0, None);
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
                    // A failed load is retried at every poll, because the cause may be temporary, such as a disk error
                    // or a clock that is behind. The failure is logged only once for the same file contents.
                    let outcome = self.load_changed_files(found, node).await;
                    let failed_before = std::mem::replace(&mut last_failed, outcome.is_err().then_some(found));
                    if let (Err(error), true) = (outcome, failed_before != Some(found)) {
                        tracing::warn!(
                            "the changed certificate files cannot be loaded, so the old ones stay in use: {error:#}"
                        );
                    }
                }
            }
        }
    }

    /// Reads the TLS files and puts them into use, provided that their contents still have the hash `stable`, which the
    /// last few polls saw.
    async fn load_changed_files(&mut self, stable: Fingerprint, node: &Node) -> anyhow::Result<()> {
        let (config, before) = (self.config.clone(), self.in_use.clone());
        let (certificates, after) =
            spawn_blocking(move || (config.certificates_after(&before), config.fingerprint())).await?;
        // If the files changed again while they were read, skip this load. A later poll sees the change.
        if after == stable {
            let certificates = certificates?;
            self.install(&certificates, node);
            let expiries = describe_expiries(&certificates);
            tracing::info!("the certificate files have changed, and the new ones are now in use; {expiries}");
        }
        Ok(())
    }

    /// Passes `certificates` to all three ports, and logs the warnings that are new.
    fn install(&mut self, certificates: &Certificates, node: &Node) {
        node.set_credentials(&certificates.peers);
        let ports = [(&self.client_port, &certificates.client_port), (&self.metrics_port, &certificates.metrics_port)];
        for (sender, port) in ports {
            sender.iter().for_each(|sender| _ = sender.send_replace(port.clone()));
        }
        report_certificates(certificates, &self.metrics);
        for warning in certificates.in_use.warnings.iter().filter(|warning| !self.in_use.warnings.contains(warning)) {
            tracing::warn!("{warning}");
        }
        (self.fingerprint, self.in_use) = (certificates.fingerprint, certificates.in_use.clone());
    }

    /// Handles SIGHUP, and reports the outcome to systemd.
    async fn reload(&mut self, node: &Node) {
        systemd::reloading();
        match self.try_reload(node).await {
            Ok(()) => systemd::ready("running"),
            Err(error) => {
                tracing::error!("the reload failed, so the previous settings and certificates stay in use: {error:#}");
                systemd::ready(&format!("running, but the last reload failed: {error:#}"));
            }
        }
    }

    async fn try_reload(&mut self, node: &Node) -> anyhow::Result<()> {
        let (path, name) = (self.config.path.clone(), &self.config.name);
        // The files are read on a blocking thread, because consensus runs on this thread and must not wait for a slow
        // disk.
        let read = move || Config::load(&path).and_then(|config| Ok((config.certificates()?, config)));
        let (certificates, config) = spawn_blocking(read).await??;
        anyhow::ensure!(
            config.name == *name,
            "the config file is for the member `{}`, but this member is `{name}`; install this member's own file",
            config.name
        );

        self.install(&certificates, node);
        self.warn_if_insecure(&config, node);
        let mut changed = changed_keys("", &self.started_with, &config.as_written());
        if changed.remove("peers") {
            tracing::warn!(
                "[[peers]] has changed in the config file. That does not change the members of a founded cluster; use \
                 `epiraft member` for that. After a restart, this member also tries the listed addresses for peers \
                 that do not answer at their registered address"
            );
        }
        // Changes under [tls] are in effect already. The exception is turning a port's TLS on or off, which needs a
        // restart.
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
        tracing::info!("reloaded the certificates; {}", describe_expiries(&certificates));
        Ok(())
    }
}

/// Says when each certificate expires, so that an operator can confirm a renewal from the log.
fn describe_expiries(certificates: &Certificates) -> String {
    let describe = |&(label, expires): &(&str, SystemTime)| {
        format!("the {label} certificate is valid until {}", humantime::format_rfc3339_seconds(expires))
    };
    Vec::from_iter(certificates.expiries.iter().map(describe)).join(", ")
}

/// Exports the certificates' expiry times as metrics, and logs the revocation lists and any certificate that expires
/// soon.
fn report_certificates(certificates: &Certificates, metrics: &Metrics) {
    for file in &certificates.lists {
        tracing::info!("number of revoked certificates in {}: {}", file.path.display(), file.count());
        file.staleness().inspect(|warning| tracing::warn!("{warning}"));
    }
    metrics.certificate_expiry.reset();
    for &(label, expires) in &certificates.expiries {
        let seconds = expires.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        metrics.certificate_expiry.with_label_values(&[label]).set(seconds as i64);
        if expires < SystemTime::now() + EXPIRY_NOTICE {
            let date = humantime::format_rfc3339_seconds(expires);
            tracing::warn!(
                "the {label} certificate is valid only until {date}; replace it before then (see `epiraft cert \
                 --help`)"
            );
        }
    }
}

/// Returns the dotted keys, such as `limits.quota_bytes`, that were added, removed or given another value.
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
