//! Starts a member: replays its data folder, then brings up the links and the actors.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use metrics::Metrics;
use parking_lot::{Mutex, RwLock};
use protocol::{Configuration, Event, Index, InvalidMembers, InvalidSetting, Machines, Member, Settings, Time};
use store::{Folder, Identity, Log};

use crate::applier::{self, Applier};
use crate::links::Links;
use crate::node::{Node, Shared, Status};
use crate::shell::Shell;
use crate::wiring::{Mailboxes, Wiring};
use crate::writer;

pub struct Options {
    pub name: String,
    pub cluster: u64,
    pub data_dir: PathBuf,
    /// The peer port.
    pub listen: SocketAddr,
    pub credentials: net::Credentials,
    /// All members, this one included.
    pub peers: Vec<Member>,
    pub settings: Settings,
    pub metrics: Arc<Metrics>,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Setting(#[from] InvalidSetting),
    #[error(transparent)]
    Members(#[from] InvalidMembers),
    #[error("this member, `{0}`, is not among the peers")]
    NotAPeer(String),
    #[error("cannot use the data folder {path}: {cause}")]
    Folder { path: PathBuf, cause: store::Error },
    #[error(transparent)]
    Network(#[from] net::Error),
    #[error("cannot start a thread: {0}")]
    Thread(std::io::Error),
}

/// Call it inside an actix `System`. The actors and the links all run on that thread.
pub fn start(options: Options) -> Result<Node, StartError> {
    let Options { name, cluster, data_dir, listen, credentials, peers, settings, metrics } = options;
    settings.validate()?;
    let configuration = Arc::new(Configuration::founding(peers)?);
    let me = configuration.named(&name).ok_or_else(|| StartError::NotAPeer(name.clone()))?.id;

    let identity = Identity { cluster, name: name.clone() };
    let (log, recovered) = Folder::open(&data_dir)
        .and_then(|folder| Log::open(folder, &identity, store::SEGMENT_BYTES, rand::random()))
        .map_err(|cause| StartError::Folder { path: data_dir, cause })?;
    let (term, commit) = (recovered.ballot.term, recovered.commit);
    let mut store = kv::Store::default();
    for (entry, index) in recovered.entries.iter().zip(1..=commit.0) {
        applier::apply(&mut store, Index(index), entry);
    }
    tracing::info!("found {} entries, {commit} of them known to be committed", recovered.entries.len());
    metrics.term.set(term.0 as i64);
    metrics.commit_index.set(commit.0 as i64);
    metrics.applied_index.set(commit.0 as i64);

    let status = Status { cluster, member: me, term, leader: None, mode: settings.mode, commit, applied: commit };
    let shared = Arc::new(Shared {
        store: RwLock::new(store),
        status: Mutex::new(status),
        configuration: configuration.clone(),
    });

    let (election, election_context) = Shell::mailbox();
    let (replication, replication_context) = Shell::mailbox();
    let (relay, relay_context) = Shell::mailbox();
    let (commit_mailbox, commit_context) = Shell::mailbox();
    let (applier, applier_context) = Shell::mailbox();
    let mailboxes = Mailboxes { election, replication, relay, commit: commit_mailbox, applier };

    let peer =
        |member: &Member| net::Peer { id: member.id, name: member.name.clone(), address: member.address.clone() };
    let peers = configuration.members().iter().map(peer).collect();
    let network = net::Options { cluster, name, listen, credentials, peers, link_timeout: settings.link_timeout };
    let links = Links::start(network, mailboxes.clone(), shared.clone(), metrics.clone())?;
    let writer = writer::start(log, mailboxes.clone(), metrics.sync_latency.clone()).map_err(StartError::Thread)?;

    let node = Node::new(shared.clone(), mailboxes.clone(), links.network.clone(), &settings);

    let machines = Machines::new(me, settings, configuration, recovered, rand::random(), Time::default());
    let wiring = Rc::new(Wiring {
        started: Instant::now(),
        mailboxes,
        links,
        writer,
        shared: shared.clone(),
        metrics: metrics.clone(),
    });
    wiring.record(Event::Role(machines.election.role()));
    Shell::run(machines.election, election_context, &wiring);
    Shell::run(machines.replication, replication_context, &wiring);
    Shell::run(machines.relay, relay_context, &wiring);
    Shell::run(machines.commit, commit_context, &wiring);
    Shell::run(Applier::new(machines.requests, shared, metrics), applier_context, &wiring);
    Ok(node)
}
