//! `epiraft member add`: writes the new member's folder, and only then asks the cluster to add the member. Each step is
//! skipped if it has been done, so the command can be run again after any failure.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use api::proto::{ClusterClient, Member, MemberAddRequest};
use clap::value_parser;
use net::{Authority, Issued};
use protocol::Priority;

use super::inherited::Inherited;
use super::{list, peer_address};
use crate::cli::cert::{CaFolder, Holder};
use crate::cli::client::endpoints::{Access, Endpoints};
use crate::cli::files::{config_head, create_all, member_files, peer_row};
use crate::cli::init;
use crate::cli::print_line;
use crate::config::{self, CLIENT_PORT, Config, FILE_NAME, Listen, METRICS_PORT, PEER_PORT, REVOCATIONS_FILE};

const CA_DIR_ADVICE: &str = "name the folder that `init` or `snapshot restore` wrote with --ca-dir";

#[derive(Debug, clap::Args)]
pub struct Add {
    /// The member's name, and the host name or IP address at which the others reach it
    #[arg(value_name = "NAME=HOST")]
    member: String,
    /// Write the member's files into DIR/NAME; nothing is overwritten
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The folder that `init` or `snapshot restore` wrote, with ca.pem and ca-key.pem [default: the same as --out]
    #[arg(long, value_name = "DIR")]
    ca_dir: Option<PathBuf>,
    /// Copy ports and settings from this config file [default: that of a member in --ca-dir]
    #[arg(long, value_name = "FILE")]
    like: Option<PathBuf>,
    /// Keep the member a learner, which serves reads and does not vote, until `member promote`
    #[arg(long)]
    learner: bool,
    /// The member's zone
    #[arg(long)]
    zone: Option<String>,
    /// The member's leader priority: 1 to 255 (a higher one is preferred) or never
    #[arg(long, default_value_t)]
    priority: Priority,
    /// The TCP port for clients (gRPC and JSON) [default: as in --like]
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..))]
    client_port: Option<u16>,
    /// The UDP port for peers [default: as in --like]
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..))]
    peer_port: Option<u16>,
    /// The TCP port for Prometheus [default: as in --like]
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..))]
    metrics_port: Option<u16>,
    #[command(flatten)]
    endpoints: Endpoints,
}

impl Add {
    pub async fn run(self) -> Result<()> {
        let (name, host) = init::name_and_host(&self.member).with_context(|| format!("in `{}`", self.member))?;
        let listed = list(&self.endpoints, true).await?;
        let (cluster, mut members) = (listed.header.unwrap_or_default().cluster_id, listed.members);
        let template = self.template(cluster)?;
        let port = |given: Option<u16>, of: fn(&Listen) -> u16, usual| {
            host.with_port(given.or(template.as_ref().map(|template| of(&template.listen))).unwrap_or(usual))
        };
        let listen = Listen {
            peer: port(self.peer_port, |listen| listen.peer.port, PEER_PORT),
            client: port(self.client_port, |listen| listen.client.port, CLIENT_PORT),
            metrics: port(self.metrics_port, |listen| listen.metrics.port, METRICS_PORT),
        };
        ensure!(listen.client != listen.metrics, "--client-port and --metrics-port must differ");

        // An earlier run of this command may have added the member already. The member is then a learner at the same
        // address, and has no registered data folder because it has not caught up yet.
        let existing = members.iter().find(|member| member.name == name);
        let is_added = existing.is_some();
        if let Some(member) = existing {
            let awaited = member.off_record && member.is_learner && peer_address(member)? == listen.peer;
            ensure!(
                awaited,
                "`{name}` is a member already; see `epiraft member list`. To change its address, use `epiraft member \
                 update`. To replace it, remove it first with `epiraft member remove`"
            );
            let zone = self.zone.as_deref().unwrap_or_default().trim();
            ensure!(
                member.is_joining != self.learner
                    && member.zone == zone
                    && member.priority == self.priority.to_string(),
                "`{name}` was added already, with another --learner, --zone or --priority; see `epiraft member list`. \
                 Repeat the command with the same options, or remove the member first with `epiraft member remove`"
            );
        } else {
            members.push(Member {
                name: name.clone(),
                peer_ur_ls: vec![format!("https://{}", listen.peer)],
                zone: self.zone.clone().unwrap_or_default(),
                priority: self.priority.to_string(),
                ..Member::default()
            });
        }

        let inherited = template.as_ref().map(Inherited::of).unwrap_or_default();
        let text = config_text(cluster, &name, &listen, &members, &inherited)?;
        let path = self.out.join(&name).join(FILE_NAME);
        if self.out.join(&name).symlink_metadata().is_ok() {
            check_issued(&path, cluster, &name, &listen)?;
        } else {
            self.issue(cluster, &name, &listen, text, inherited)?;
        }
        if !is_added {
            let path = path.display();
            let failure =
                || format!("{path} is written, and the same command will use it again, but adding the member failed");
            self.propose(format!("https://{name}@{}", listen.peer)).await.with_context(failure)?;
        }
        let outcome = if is_added { format!("{name} was added already") } else { format!("Added {name}") };
        print_line(format_args!("{outcome}. Copy its folder to its machine, and start it there:"));
        print_line(format_args!("  epiraft run --config {}    # on {}", path.display(), host.host));
        Ok(())
    }

    fn ca_dir(&self) -> &Path {
        self.ca_dir.as_ref().unwrap_or(&self.out)
    }

    /// Loads the config that the new member's settings are copied from: the `--like` file, or else that of a member of
    /// `cluster` in the CA folder. The operator then need not repeat settings such as timers.
    fn template(&self, cluster: u64) -> Result<Option<Config>> {
        if let Some(path) = &self.like {
            return Ok(Some(Config::load(path)?));
        }
        let folders = fs::read_dir(self.ca_dir()).into_iter().flatten().flatten();
        let configs = folders.filter_map(|folder| Config::load(&folder.path().join(FILE_NAME)).ok());
        let template = configs
            .filter(|config| config.cluster == cluster)
            .min_by_key(|config| (config.joining, config.name.clone()));
        if template.is_none() {
            eprintln!(
                "Found no member's config file to copy settings from (see --like), so the new member gets the \
                 default settings."
            );
        }
        Ok(template)
    }

    /// Issues the new member's certificate, and writes its folder.
    fn issue(&self, cluster: u64, name: &str, listen: &Listen, config: String, inherited: Inherited) -> Result<()> {
        let read = |file: &str| {
            let path = self.ca_dir().join(file);
            let hint = || format!("cannot read {}; {CA_DIR_ADVICE}", path.display());
            fs::read_to_string(&path).with_context(hint)
        };
        let ca = read("ca.pem")?;
        let authority = Authority::resume(Issued { certificate: ca.clone(), key: read("ca-key.pem")? })?;
        let issued = authority.issue_member(name, &[&listen.client.host])?;
        ensure!(
            authority.is_of(cluster),
            "the CA in {} is not that of cluster {cluster:016x}; {CA_DIR_ADVICE}",
            self.ca_dir().display()
        );
        let record = |folder: CaFolder| folder.record(&Holder::Member(name.to_owned()), &issued.certificate);
        // Failing to record the certificate is only a warning, so that a read-only CA folder does not prevent adding a
        // member.
        if let Err(error) = CaFolder::open(self.ca_dir().to_owned(), None).and_then(record) {
            eprintln!("Warning: {error:#}. Keep a copy of the new certificate: it can be revoked only by its file.");
        }
        let list = self.ca_dir().join(REVOCATIONS_FILE).exists().then(|| read(REVOCATIONS_FILE)).transpose()?;
        let shared = inherited.files.into_iter().chain(list.map(|list| (REVOCATIONS_FILE.into(), list.into_bytes())));
        let own = member_files(name, config, ca, issued).map(|(path, text)| (path, text.into_bytes()));
        // If an inherited file has the same name as one of the member's own files, the member's own file wins.
        let files: BTreeMap<_, _> =
            shared.map(|(file, bytes)| (Path::new(name).join(file), bytes)).chain(own).collect();
        let is_lacking = |file: &&String| !files.contains_key(&Path::new(name).join(file));
        let lacking = Vec::from_iter(inherited.lacking.iter().filter(is_lacking).map(String::as_str));
        create_all(&self.out, &Vec::from_iter(files))?;
        if !lacking.is_empty() {
            eprintln!(
                "The new config file also names these files, which its machine must have: {}",
                lacking.join(", ")
            );
        }
        Ok(())
    }

    async fn propose(&self, url: String) -> Result<()> {
        let request = MemberAddRequest {
            peer_ur_ls: vec![url],
            is_learner: self.learner,
            zone: self.zone.clone(),
            priority: Some(self.priority.to_string()),
        };
        let add = async |channel| ClusterClient::new(channel).member_add(request.clone()).await;
        self.endpoints.send(Access::Write, add).await.map(drop)
    }
}

/// Checks a member's folder that exists already. It is accepted only if an earlier run of the same command could have
/// written it, and no member has run from it.
fn check_issued(path: &Path, cluster: u64, name: &str, listen: &Listen) -> Result<()> {
    let fits = Config::load(path).is_ok_and(|config| {
        (config.cluster, config.name.as_str(), &config.listen) == (cluster, name, listen)
            && config.joining
            && !config.data_dir.exists()
            && config.certificates().is_ok()
    });
    let folder = path.parent().unwrap_or(path).display();
    ensure!(fits, "{folder} exists already, and nothing is ever overwritten; move it away, or use another --out");
    Ok(())
}

fn config_text(cluster: u64, name: &str, listen: &Listen, members: &[Member], inherited: &Inherited) -> Result<String> {
    let addresses = members.iter().map(peer_address).collect::<Result<Vec<_>>>()?;
    let rows: Vec<_> = members.iter().map(|member| member.name.as_str()).zip(&addresses).collect();
    config::check_members(&rows).map_err(|(_, complaint)| anyhow::Error::msg(complaint))?;

    let row = |(member, address): (&Member, _)| {
        let zone = Some(member.zone.as_str()).filter(|zone| !zone.is_empty());
        let priority = member.priority.parse().ok().filter(|priority| *priority != Priority::default());
        peer_row(&member.name, address, zone, priority)
    };
    let peers: String = members.iter().zip(&addresses).map(row).collect();
    let head = config_head(cluster, name, listen, inherited.insecure_clients);
    Ok(format!(
        "joining = true  # added to a running cluster, so this member never founds one\n{head}{}{peers}",
        inherited.text
    ))
}
