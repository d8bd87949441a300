//! Starts a member: replays its data folder, then brings up the links and the actors.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use metrics::Metrics;
use protocol::{Capacity, Claims, Founding, Level, Origin, Settings, Time, consistency};
use protocol::{FolderId, InvalidMembers, InvalidSetting, LocalMember, Machines, Member, Membership};
use storage::{Checkpoints, Folder, Opened, SavedClock, Transfers};

use crate::applier::ApplierActor;
use crate::applier::change_log::ChangeLog;
use crate::commit::CommitActor;
use crate::election::{self, ElectionActor};
use crate::host::actor::{Host, mailbox};
use crate::host::effect_runner::EffectRunner;
use crate::io::clocks;
use crate::io::disk_plan::DiskPlan;
use crate::io::links::Links;
use crate::io::membership::{self, MembershipHooks};
use crate::io::saver::Saver;
use crate::io::snapshots::{CHUNK_BYTES, SnapshotThreads};
use crate::io::timers::TimerCheck;
use crate::io::writer::{WriteServedMarker, Writer};
use crate::node::Node;
use crate::relay::RelayActor;
use crate::replication::ReplicationActor;
use crate::requests::RequestsActor;
use crate::shared::directory::Release;
use crate::shared::mailboxes::{ApplierTask, Mailboxes};
use crate::shared::process::{fatal, start_arbiter};
use crate::shared::state::{Shared, Status};

/// Everything that [`start`] needs to run a member.
pub struct Options {
    pub name: String,
    pub cluster: u64,
    pub data_dir: PathBuf,
    /// The address on which this member listens for peers.
    pub listen: SocketAddr,
    pub credentials: net::Credentials,
    /// The config file's list of all members, including this one. The list is used only until this member has learnt
    /// the membership from the log.
    pub peers: Vec<Member>,
    /// Whether this member may found a new cluster, and from what.
    pub origin: Origin,
    /// Called once this member is known to belong to a cluster. At every later start, `origin` must be
    /// [`Origin::ExistingCluster`].
    pub write_served_marker: WriteServedMarker,
    /// The highest feature level that this member lets the cluster reach.
    pub max_level: Level,
    /// The URL at which clients reach this member.
    pub client_url: String,
    pub settings: Settings,
    pub store: StoreSettings,
    pub metrics: Arc<Metrics>,
}

/// The store's shares of the memory budget, and how often its files are checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoreSettings {
    /// The most memory for the index of keys. The cluster refuses puts at the least such limit among its voters.
    pub index_bytes: u64,
    /// The most memory for values that have been read from disk.
    pub cache_bytes: usize,
    /// The time in which the scrub reads all values once.
    pub scrub_interval: Duration,
}

impl Default for StoreSettings {
    fn default() -> Self {
        Self { index_bytes: u64::MAX, cache_bytes: 32 << 20, scrub_interval: Duration::from_secs(24 * 3600) }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Setting(#[from] InvalidSetting),
    #[error(transparent)]
    Members(#[from] InvalidMembers),
    #[error("this member, `{0}`, is not among the peers; list it under [[peers]] in the config file")]
    NotAPeer(String),
    #[error("this member was removed from the cluster; to bring it back, empty its data folder and add it again")]
    Removed,
    #[error("cannot use the data folder {path}: {cause}")]
    Folder { path: PathBuf, cause: storage::Error },
    #[error(transparent)]
    Network(#[from] net::Error),
    #[error("cannot start a thread: {0}")]
    Thread(#[from] std::io::Error),
}

/// Opens the data folder, and builds the state that it holds.
fn recover(options: &Options) -> Result<(Folder, Opened<Folder>), storage::Error> {
    let (cluster, name, segment_bytes) = (options.cluster, options.name.as_str(), storage::SEGMENT_BYTES);
    let (folder_id, salt) = (FolderId(rand::random()), rand::random());
    let folder = Folder::open(&options.data_dir)?;
    let cache_bytes = options.store.cache_bytes;
    let mut opened = storage::open(
        folder.clone(),
        &storage::Options { cluster, name, segment_bytes, folder: folder_id, salt, cache_bytes },
    )?;
    if let Some(damage) = &opened.damage {
        tracing::error!(
            "{damage}. The files of the data folder have been renamed to `damaged-*`, and this member starts empty. \
             It cannot vote until it has caught up, for which the intact voters must be a majority. If they are not, \
             restore a backup with `epiraft snapshot restore`"
        );
    }
    if opened.torn > 0 {
        tracing::warn!(
            "dropped a torn tail of {} bytes from the log: a crash had interrupted the last write. This is normal \
             after a crash, and needs no action",
            opened.torn
        );
    }
    let state = opened.state.get_or_insert_default();
    apply::replay(state, &mut opened.recovered, &mut ()).unwrap_or_else(|error| fatal(format_args!("{error}")));
    let (base, entries) = (opened.recovered.base().index, opened.recovered.entries.len());
    tracing::info!(
        "read the data folder: it holds the state up to log entry {base}, and {entries} log entries after that"
    );
    if opened.level < Level::RELEASE_0_6 && !state.is_blank() {
        announce_migration(state.size(), &folder);
    }
    if state.index_size() > options.store.index_bytes {
        tracing::warn!(
            "the index of keys takes {} of memory, and this member's budget allows it {}. If this member is a voter, \
             the cluster refuses puts. Raise `memory_bytes` or the cgroup's limit, or delete keys and compact",
            ByteSize(state.index_size()),
            ByteSize(options.store.index_bytes)
        );
    }
    Ok((folder, opened))
}

/// Says how much disk space a folder of an earlier release will need for moving its values into value files.
fn announce_migration(store_bytes: u64, folder: &Folder) {
    let free = folder.space().map_or(0, |(free, _)| free);
    let plan = format!(
        "once the cluster reaches feature level {}, this member moves its values from memory into value files. That \
         needs up to {} of free disk space until the old files are deleted, and {} is free",
        Level::RELEASE_0_6,
        ByteSize(store_bytes),
        ByteSize(free)
    );
    if free < store_bytes {
        tracing::warn!("{plan}. Free some space first, or hold the level back with `max_feature_level`");
    } else {
        tracing::info!("{plan}");
    }
}

/// Starts a member, and returns the handle on it. Call this function inside an actix `System`. The links, and all the
/// actors except the applier, run on the calling thread.
pub fn start(options: Options) -> Result<Node, StartError> {
    options.settings.validate()?;
    let seed = Arc::new(Membership::founding(options.peers.clone())?);
    let address = seed.named(&options.name).ok_or_else(|| StartError::NotAPeer(options.name.clone()))?.address.clone();
    let unusable = |cause| StartError::Folder { path: options.data_dir.clone(), cause };
    let (mut folder, Opened { log, snapshots, recovered, state, folder: folder_id, rejoining, .. }) =
        recover(&options).map_err(unusable)?;
    let saved_clock = SavedClock::read(&mut folder).map_err(|cause| unusable(cause.into()))?;
    let store_settings = options.store;
    let Options { name, cluster, origin, write_served_marker, max_level, client_url, settings, metrics, .. } = options;
    let disk_bytes = folder.space().ok().map(|(_, size)| size).filter(|&size| size > 0);
    let disk_plan = DiskPlan::new(&settings, disk_bytes);
    let settings = Settings { max_log_bytes: disk_plan.max_log_bytes, ..settings };

    let (term, applied, state) = (recovered.ballot.term, recovered.commit, state.unwrap_or_default());
    let began_with_current_auth = apply::has_current_auth(&recovered, folder_id);
    let founding = if rejoining { Origin::ExistingCluster } else { origin }.founding(recovered.snapshot.is_some());
    let (supported, offered) = (Level::NEWEST, max_level.min(Level::NEWEST));
    let capacity = Capacity { index_bytes: store_settings.index_bytes, is_short_of_disk: false };
    let own = LocalMember {
        name: name.clone(),
        address,
        folder: folder_id,
        founding,
        client_url,
        capacity,
        supported,
        offered,
    };
    let lease_clock = apply::Backlog::new(&settings, applied, &state).lease_clock();
    let machines =
        Machines::new(own.clone(), settings.clone(), seed.clone(), recovered, rand::random(), Time::default())
            .ok_or(StartError::Removed)?
            .with_leases(apply::CODEC, lease_clock);
    let (newest, committed) = machines.replication.members();
    if let Some(differences) = membership::disagreement(&seed, committed) {
        tracing::warn!(
            "the [[peers]] of the config file are out of date: {differences}. This member uses the membership in the \
             Raft log. Update the config file, or if the membership is wrong, correct it with `epiraft member`"
        );
    }
    let founded = newest.is_founded();
    if founding == Founding::VotesOnly && !founded {
        tracing::warn!(
            "this member was restored from a backup, but its data folder lacks the restored data. It will not found \
             an empty cluster, and waits for a member that has the data. If no member has it, stop this member and \
             put the restored `data` folder in place"
        );
    }
    let served_marker = if founded {
        write_served_marker();
        None
    } else {
        Some(write_served_marker)
    };
    metrics.term.set(term.0 as i64);
    metrics.commit_index.set(applied.0 as i64);
    metrics.applied_index.set(applied.0 as i64);
    let hash = state.hash();
    let status =
        Status { cluster, member: machines.me, term, leader: None, mode: settings.mode, commit: applied, applied };
    let shared = Arc::new(Shared::new(state, status, committed.clone(), &settings, metrics.clone()));
    shared.directory.lock().set_release(machines.me, Release { name: env!("CARGO_PKG_VERSION").to_owned(), offered });
    metrics.supported_feature_level.set(supported.0.into());

    let (election, election_actor) = mailbox();
    let (replication, replication_actor) = mailbox();
    let (relay, relay_actor) = mailbox();
    let (commit, commit_actor) = mailbox();
    let (requests, requests_actor) = mailbox();
    let (applier, applier_actor) = mailbox();
    let mailboxes = Arc::new(Mailboxes { election, replication, relay, commit, requests, applier });
    mailboxes.applier.post(ApplierTask::ConsistencyCheck(consistency::Input::Applied((applied, hash))));

    let (peers, link_timeout) = (membership::peers(newest, committed, &seed), settings.link_timeout);
    let claims = Claims::new(&own, newest, committed);
    let network = net::Options {
        cluster,
        name,
        listen: options.listen,
        credentials: options.credentials,
        peers,
        membership: membership::encode(committed, claims),
        link_timeout,
        min_silence: settings.min_link_silence(),
    };
    let links = Links::start(network, TimerCheck::new(&settings), mailboxes.clone(), shared.clone())?;
    clocks::start(saved_clock, folder.clone(), &links.network, &shared);
    let change_log = ChangeLog::new(committed.clone());
    let mut hooks =
        MembershipHooks { own, seed, claims, level: None, network: links.network.clone(), shared: shared.clone() };
    hooks.on_members(newest, committed.clone());
    let transfers = Transfers::new(snapshots.clone(), &log, CHUNK_BYTES);
    let saver = Saver {
        values: snapshots.values().clone(),
        checkpoints: Checkpoints::new(snapshots, disk_plan.layout, store_settings.scrub_interval),
        folder: folder.clone(),
        settings: settings.clone(),
        reserve: disk_plan.reserve,
        capacity,
        mailboxes: mailboxes.clone(),
        shared: shared.clone(),
        warnings: Default::default(),
    };
    let writer = Writer { log, served_marker, mailboxes: mailboxes.clone(), shared: shared.clone() }.start()?;
    let snapshot_threads = SnapshotThreads::start(saver, transfers)?;
    let applier_thread = start_arbiter("applier".to_owned())?;
    election::publish_role(machines.election.role(), &shared);

    let effect_runner =
        Arc::new(EffectRunner { started: Instant::now(), mailboxes, links, writer, snapshot_threads, shared });
    let node = Node::new(&effect_runner, &settings, founded, began_with_current_auth);
    election_actor.run(ElectionActor { machine: machines.election, host: Host::new(&effect_runner) });
    let log_bytes = metrics.memory.with_label_values(&["log"]);
    replication_actor.run(ReplicationActor {
        machine: machines.replication,
        host: Host::new(&effect_runner),
        log_bytes,
    });
    relay_actor.run(RelayActor { machine: machines.relay, host: Host::new(&effect_runner) });
    commit_actor.run(CommitActor { machine: machines.commit, host: Host::new(&effect_runner) });
    requests_actor.run(RequestsActor::new(machines.requests, Host::new(&effect_runner), hooks));
    let applier =
        ApplierActor { consistency: machines.consistency, host: Host::new(&effect_runner), change_log, folder };
    applier_thread.spawn_fn(move || applier_actor.run(applier));
    Ok(node)
}
