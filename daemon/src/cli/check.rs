//! `epiraft check-config`: reads a config file and its certificates as `run` would, and changes nothing.

use std::net::{TcpListener, UdpSocket};
use std::path::PathBuf;

use crate::cli::print_line;
use crate::config::{Config, client_certificates_name};
use crate::member::listen;

#[derive(clap::Args)]
pub struct Arguments {
    /// The member's config file
    #[arg(value_name = "FILE", default_value = "/etc/epiraft/epiraft.toml")]
    config: PathBuf,
    /// Also check that this machine has the listen addresses and that their ports are free; fails while the member runs
    #[arg(long)]
    ports: bool,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let config = Config::load(&arguments.config)?;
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
    for (label, expires) in certificates.expiries {
        lines.push(format!("{label} certificate: valid until {}", humantime::format_rfc3339_seconds(expires)));
    }
    print_line(format_args!("{}\nOK", lines.join("\n")));
    Ok(())
}
