//! `epiraft check-config`: reads a config file and its certificates as `run` would, and changes nothing.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::path::PathBuf;

use crate::cli::print_line;
use crate::config::{Address, Certificates, Config, PEER_PORT, client_certificates_name};
use crate::member::listen;

#[derive(clap::Args)]
pub struct Arguments {
    /// The member's config file
    #[arg(value_name = "FILE", default_value = "/etc/epiraft/epiraft.toml")]
    config: PathBuf,
    /// The member's config file, named as for `run`
    #[arg(long = "config", value_name = "FILE", conflicts_with = "config")]
    config_option: Option<PathBuf>,
    /// Also check that this machine has the listen addresses and that their ports are free; fails while the member runs
    #[arg(long)]
    ports: bool,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let config = Config::load(arguments.config_option.as_ref().unwrap_or(&arguments.config))?;
    let certificates = config.certificates()?;
    let Config { name, cluster, settings, .. } = &config;
    let mut lines = vec![format!("member {name} of cluster {cluster:016x}")];
    for (key, address) in config.listen.by_key() {
        if arguments.ports {
            let found = address.resolve().map_err(|cause| config.error_at(&format!("listen.{key}"), cause))?;
            let bound =
                if key == "peer" { UdpSocket::bind(found).map(drop) } else { TcpListener::bind(found).map(drop) };
            bound.map_err(|cause| listen::bind_error(&config, key, found, &cause))?;
        }
        lines.push(format!("{key} port: {address}"));
    }
    lines.push(format!(
        "mode {}, heartbeat {:?}, election timeout {:?}",
        settings.mode, settings.heartbeat, settings.election_timeout
    ));
    for peer in &config.peers {
        let zone = peer.zone.as_ref().map(|zone| format!(", zone {zone}")).unwrap_or_default();
        lines.push(format!("peer {}: {}{zone}, priority {}", peer.name, peer.address, peer.priority));
    }
    let tls = &config.tls;
    let ports =
        [("client", &tls.client, tls.client_certificates()), ("metrics", &tls.metrics, tls.metrics_certificates())];
    for (key, _, certificates) in ports.into_iter().filter(|(_, table, _)| table.is_some()) {
        lines.push(format!("{key} port's TLS: client certificates {}", client_certificates_name(certificates)));
    }
    lines
        .extend(tls.member_names.iter().map(|(host, member)| format!("a certificate for {host} is member {member}'s")));
    for file in &certificates.lists {
        lines.push(format!("revoked certificates in {}: {}", file.path.display(), file.count()));
        lines.extend(file.staleness().map(|warning| format!("warning: {warning}")));
    }
    for (label, expires) in &certificates.expiries {
        lines.push(format!("{label} certificate: valid until {}", humantime::format_rfc3339_seconds(*expires)));
    }
    let hosts = &certificates.for_clients.hosts;
    let hosts = if hosts.is_empty() { "none".to_owned() } else { hosts.join(", ") };
    lines.push(format!("hosts in the certificate that clients see: {hosts}"));
    lines.extend(warnings(&config, &certificates).iter().map(|warning| format!("warning: {warning}")));
    print_line(format_args!("{}\nOK", lines.join("\n")));
    Ok(())
}

/// Describes the settings with which the member starts, but which are probably mistakes.
fn warnings(config: &Config, certificates: &Certificates) -> Vec<String> {
    let Config { name, cluster, listen, client_address: Address { host, .. }, .. } = config;
    let mut warnings = Vec::new();
    // Only whether the address is loopback matters, so its host name is not looked up.
    let listening = if listen.client.is_loopback() { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED };
    if config.clients_use_tls(listening.into()) && !certificates.for_clients.covers(host) {
        warnings.push(format!(
            "the certificate that clients see does not list {host}, the host of this member's client URL, so clients \
             that dial that URL will refuse it; reissue it with `epiraft cert member {name}`, and give that command \
             {host} and every host that the certificate has now"
        ));
    }
    if let Some(other) = certificates.for_peers.issuing_cluster().filter(|other| other != cluster) {
        warnings.push(format!(
            "{} is from the CA of cluster {other:016x}, but `cluster` is {cluster:016x}; check that the config file \
             and the certificates come from the same `init` or restore",
            config.tls.cert.display()
        ));
    }
    let own_row = config.peers.iter().find(|peer| peer.name == *name);
    let dialled = own_row.and_then(|peer| Address::parse(&peer.address, PEER_PORT).ok());
    if let Some(dialled) = dialled.filter(|dialled| dialled.port != listen.peer.port) {
        warnings.push(format!(
            "`peer` under [listen] has port {}, but this member's [[peers]] row has {dialled}; make the ports equal, \
             unless a NAT forwards one to the other",
            listen.peer.port
        ));
    }
    warnings
}
