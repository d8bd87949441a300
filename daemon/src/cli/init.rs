//! `epiraft init`: writes a new cluster's CA, a client certificate, and a folder of files for each member.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use clap::value_parser;
use net::Authority;
use protocol::{Mode, Priority, Profile};

use crate::cli::cert::issued;
use crate::cli::files::{config_head, create_all, member_files, peer_row};
use crate::cli::print_line;
use crate::config::{self, Address, CLIENT_PORT, FILE_NAME, Listen, METRICS_PORT, PEER_PORT};

#[derive(clap::Args)]
pub struct Arguments {
    /// The folder to write into; if a file or folder that is needed exists already, nothing is written
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// How entries are replicated
    #[arg(long, default_value_t, ignore_case = true, value_parser = crate::cli::mode_parser())]
    mode: Mode,
    /// The kind of network that the timers should suit: lan or wan
    #[arg(long, default_value_t)]
    profile: Profile,
    /// Put members in a zone, as in n1,n2=lisbon; may be repeated
    #[arg(long, value_name = "NAME,...=ZONE")]
    zone: Vec<String>,
    /// Set members' leader priority: 1 to 255 (a higher one is preferred) or never; may be repeated [default: 100]
    #[arg(long, value_name = "NAME,...=PRIORITY")]
    priority: Vec<String>,
    /// Serve clients without TLS or certificates, even on an address that is not loopback
    #[arg(long)]
    insecure_clients: bool,
    /// The size of the store above which writes are refused, as in 8GiB; sets `quota_bytes` [default: 2GiB]
    #[arg(long, value_name = "SIZE", value_parser = quota)]
    quota: Option<u64>,
    /// Every member's TCP port for clients (gRPC and JSON)
    #[arg(long, value_name = "PORT", default_value_t = CLIENT_PORT, value_parser = value_parser!(u16).range(1..))]
    client_port: u16,
    /// Every member's UDP port for peers
    #[arg(long, value_name = "PORT", default_value_t = PEER_PORT, value_parser = value_parser!(u16).range(1..))]
    peer_port: u16,
    /// Every member's TCP port for Prometheus
    #[arg(long, value_name = "PORT", default_value_t = METRICS_PORT, value_parser = value_parser!(u16).range(1..))]
    metrics_port: u16,
    /// Each member's name, and the host name or IP address at which the others reach it
    #[arg(value_name = "NAME=HOST", required = true)]
    members: Vec<String>,
}

impl Arguments {
    pub fn folder(&self) -> &Path {
        &self.out
    }

    pub fn quota_bytes(&self) -> u64 {
        self.quota.unwrap_or(api::Limits::default().quota_bytes)
    }
}

fn quota(text: &str) -> anyhow::Result<u64> {
    let bytes = text.parse::<bytesize::ByteSize>().map_err(anyhow::Error::msg)?.0;
    ensure!((1024..=i64::MAX as u64).contains(&bytes), "a quota must be at least 1KiB, and under 8EiB");
    Ok(bytes)
}

/// The members and settings of a new cluster whose files have not been written yet.
#[derive(Default)]
pub struct Plan {
    pub mode: Mode,
    pub profile: Profile,
    pub insecure_clients: bool,
    pub quota_bytes: Option<u64>,
    pub members: Vec<(String, Listen)>,
    /// The zones that were given, by member name.
    pub zones: BTreeMap<String, String>,
    /// The priorities that were given, by member name.
    pub priorities: BTreeMap<String, Priority>,
}

/// For `snapshot restore`, a callback that writes the backup into one member's data folder. Its arguments are the
/// cluster id, the member's name and the folder's path. It is `None` for a plain `init`.
pub type RestoreData<'a> = Option<&'a dyn Fn(u64, &str, &Path) -> anyhow::Result<()>>;

/// Writes the files of a new cluster, and prints how to start it.
pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let (_, plan) = write(arguments, None)?;
    print_next_steps(arguments, &plan);
    Ok(())
}

/// Writes the files of a new cluster, and returns its cluster id and its plan.
pub fn write(arguments: &Arguments, restore_data: RestoreData) -> anyhow::Result<(u64, Plan)> {
    ensure!(arguments.client_port != arguments.metrics_port, "--client-port and --metrics-port must differ");
    let members = arguments.members.iter().map(|text| member(text, arguments).with_context(|| format!("in `{text}`")));
    let mut plan = Plan {
        mode: arguments.mode,
        profile: arguments.profile,
        insecure_clients: arguments.insecure_clients,
        quota_bytes: arguments.quota,
        members: members.collect::<Result<_, _>>()?,
        ..Plan::default()
    };
    plan.zones = plan.assign("--zone", &arguments.zone, |zone| Ok(zone.to_owned()))?;
    plan.priorities = plan.assign("--priority", &arguments.priority, |priority| Ok(priority.parse()?))?;
    let priorities = plan.members.iter().map(|(name, _)| plan.priorities.get(name).copied().unwrap_or_default());
    config::check_priorities(priorities).map_err(anyhow::Error::msg)?;
    Ok((plan.write(&arguments.out, restore_data)?, plan))
}

/// Prints how to start and check the cluster whose files have been written.
pub fn print_next_steps(arguments: &Arguments, plan: &Plan) {
    let path = |name: &str| arguments.out.join(name).display().to_string();
    print_line(
        "Wrote a folder for each member. Copy each to its machine, and start it there. The cluster forms once all \
         are running:",
    );
    for (name, listen) in &plan.members {
        print_line(format_args!("  epiraft run --config {}/{FILE_NAME}    # on {}", path(name), listen.peer.host));
    }
    let endpoint = &plan.members[0].1.client;
    let certificates = match plan.insecure_clients || endpoint.is_loopback() {
        true => String::new(),
        false => format!(" --cacert {} --cert {} --key {}", path("ca.pem"), path("client.pem"), path("client-key.pem")),
    };
    print_line(format_args!("Then try:\n  epiraft status --endpoints {endpoint}{certificates}"));
    print_line(format_args!(
        "Keep {} safe and off the members: anyone who has this key can issue certificates for the cluster.",
        path("ca-key.pem")
    ));
}

/// Parses `NAME=HOST`. The returned address has port 0, which the caller replaces.
pub fn name_and_host(text: &str) -> anyhow::Result<(String, Address)> {
    let (name, host) = text.split_once('=').context("a member is written NAME=HOST, as in n1=10.0.0.1")?;
    let name = config::member_name(name).map_err(anyhow::Error::msg)?;
    // `Address::parse` rejects an explicit port 0, so the default of 0 shows that the text had no port.
    let address = Address::parse(host, 0).and_then(Address::reachable).map_err(anyhow::Error::msg)?;
    ensure!(address.port == 0, "HOST takes no port; use --client-port, --peer-port and --metrics-port");
    Ok((name, address))
}

fn member(text: &str, arguments: &Arguments) -> anyhow::Result<(String, Listen)> {
    let (name, address) = name_and_host(text)?;
    let listen = Listen {
        peer: address.with_port(arguments.peer_port),
        client: address.with_port(arguments.client_port),
        metrics: address.with_port(arguments.metrics_port),
    };
    Ok((name, listen))
}

impl Plan {
    /// Parses each occurrence of a repeatable `option`, of the form `NAME,...=VALUE`, and returns the value of each
    /// member that is named.
    fn assign<T>(
        &self,
        option: &str,
        uses: &[String],
        parse: impl Fn(&str) -> anyhow::Result<T>,
    ) -> anyhow::Result<BTreeMap<String, T>> {
        let mut values = BTreeMap::new();
        let mut read = |text: &str| {
            let parts = text.split_once('=').filter(|(_, value)| !value.trim().is_empty());
            let (names, value) = parts.context("write member names, `=` and a value, as in n1,n2=VALUE")?;
            for name in names.split(',') {
                let name = config::member_name(name).map_err(anyhow::Error::msg)?;
                ensure!(self.members.iter().any(|(member, _)| *member == name), "no member is named `{name}`");
                ensure!(values.insert(name.clone(), parse(value.trim())?).is_none(), "`{name}` is given two values");
            }
            Ok(())
        };
        uses.iter().try_for_each(|text| read(text).with_context(|| format!("in `{option} {text}`")))?;
        Ok(values)
    }

    /// Generates the CA and the certificates, writes all files, and returns the new cluster id. Writes nothing if any
    /// of the paths exists already.
    pub fn write(&self, folder: &Path, restore_data: RestoreData) -> anyhow::Result<u64> {
        let rows: Vec<_> = self.members.iter().map(|(name, listen)| (name.as_str(), &listen.peer)).collect();
        config::check_members(&rows).map_err(|(_, complaint)| anyhow::Error::msg(complaint))?;

        let cluster = rand::random_range(1..=u64::MAX);
        let authority = Authority::generate(cluster)?;
        let (ca, client) = (authority.own(), authority.issue_client("client")?);
        let mut record = issued::COMPLETE.to_owned() + &client.certificate;
        let mut files = vec![
            (PathBuf::from("ca.pem"), ca.certificate.clone()),
            ("ca-key.pem".into(), ca.key),
            ("client.pem".into(), client.certificate),
            ("client-key.pem".into(), client.key),
        ];
        for (name, listen) in &self.members {
            let own = Path::new(name);
            let is_free = name != issued::FILE && files.iter().all(|(path, _)| path != own);
            ensure!(is_free, "`{name}` cannot name a member: `init` writes a file of that name; choose another");
            let issued = authority.issue_member(name, &[&listen.client.host])?;
            record += &issued.certificate;
            let restored = if restore_data.is_some() {
                "restored = true  # restored from a backup, so this member never founds an empty cluster\n"
            } else {
                ""
            };
            let config = format!("{restored}{}", self.config_text(cluster, name, listen));
            files.extend(member_files(name, config, ca.certificate.clone(), issued));
        }
        files.push((issued::FILE.into(), record));

        let mut outermost = files.iter().filter_map(|(path, _)| path.iter().next()).map(|name| folder.join(name));
        if let Some(taken) = outermost.find(|path| path.symlink_metadata().is_ok()) {
            bail!("{} exists already, and nothing is ever overwritten; choose another folder", taken.display());
        }
        // Restored data is written before the config files, so that a failure leaves no member that could start without
        // its data.
        if let Some(restore_data) = restore_data {
            for (name, _) in &self.members {
                let own = folder.join(name);
                let failure = || format!("cannot write {}", own.display());
                fs::create_dir_all(&own).with_context(failure)?;
                restore_data(cluster, name, &own.join("data")).with_context(failure)?;
            }
        }
        create_all(folder, &files)?;
        Ok(cluster)
    }

    fn config_text(&self, cluster: u64, name: &str, listen: &Listen) -> String {
        let Self { mode, profile, .. } = self;
        let modes = Mode::ALL.map(Mode::name).join(" | ");
        let profiles = Profile::ALL.map(Profile::name).join(" | ");
        let row = |(name, listen): &(String, Listen)| {
            let (zone, priority) = (self.zones.get(name), self.priorities.get(name));
            peer_row(name, &listen.peer, zone.map(String::as_str), priority.copied())
        };
        let peers: String = self.members.iter().map(row).collect();
        let limits = self.quota_bytes.map(|bytes| format!("\n[limits]\nquota_bytes = {bytes}\n")).unwrap_or_default();
        let head = config_head(cluster, name, listen, self.insecure_clients.then_some(true));
        format!(
            r#"{head}
[replication]
mode = "{mode}"  # {modes}
profile = "{profile}"  # {profiles}
{limits}{peers}"#
        )
    }
}
