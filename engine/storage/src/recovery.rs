//! Opens a data folder: checks that it belongs to this member, loads its snapshot and log, and starts empty if it is
//! damaged. It also fills a new folder from a backup.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use kv::Store;
use protocol::{FolderId, Index, Level, Membership, Position, Recovered, SnapshotFormat, SnapshotHeader, Term};

use crate::error::if_usable;
use crate::identity::{DAMAGED_PREFIX, IDENTITY, Identity, MEMBERSHIP};
use crate::replay::Summary;
use crate::segment::{self, Header};
use crate::{Checkpoints, Disk, Error, Layout, Log, Saving, Snapshots, kept_log, log, salvage, snapshots, value_file};

/// The name of the file that [`give_up_state`] writes. It holds the reason as text.
const STATE_LOST: &str = "state-lost";

/// The member that opens a folder, and the values to use if the folder must be initialized.
pub struct Options<'a> {
    pub cluster: u64,
    pub name: &'a str,
    pub segment_bytes: usize,
    /// A random id that the folder gets if it is new, damaged, or just restored from a backup.
    pub folder: FolderId,
    /// A random salt for the log's checksums, used if the folder is new or damaged.
    pub salt: u64,
    /// The most memory for values that have been read from disk.
    pub cache_bytes: usize,
}

/// A data folder that is ready for use, and all that was recovered from it.
pub struct Opened<D> {
    pub log: Log<D>,
    pub snapshots: Snapshots<D>,
    /// The recovered term and vote, snapshot, entries and membership. All of them are durable on disk.
    pub recovered: Recovered,
    /// The state loaded from the snapshot, if there is a snapshot.
    pub state: Option<Store>,
    pub folder: FolderId,
    /// Whether the folder replaces a damaged one, so that the member must not help to found a new cluster.
    pub rejoining: bool,
    pub level: Level,
    /// How many bytes were dropped from the end of the log, because a crash had left the last write incomplete.
    pub torn: usize,
    /// The damage found by this call, if any. The old files have then been set aside, and the member starts empty with
    /// a new folder id.
    pub damage: Option<Error>,
}

/// Whether a file is a log segment, or belongs to a snapshot.
fn holds_data(name: &str) -> bool {
    segment::number(name).is_some()
        || snapshots::index(name).is_some()
        || value_file::id(name).is_some()
        || name == STATE_LOST
}

/// Opens a data folder, initializing it if it is new.
///
/// A folder of another member, or of a newer format, is refused before anything in it is changed. A damaged folder is
/// replaced by an empty one, but only if the other members can do without it. An I/O error never makes the folder count
/// as damaged, and the call may be repeated after one.
pub fn open<D: Disk + Clone>(mut disk: D, options: &Options) -> Result<Opened<D>, Error> {
    let damage = match check_identity(&mut disk, options).and_then(|identity| replay(disk.clone(), &identity, options))
    {
        Err(damage @ Error::Damaged { .. }) => damage,
        other => return other,
    };
    if !salvage::others_can_replace(&mut disk, options.name)? {
        return Err(Error::BeyondRepair(Box::new(damage)));
    }
    if if_usable(MEMBERSHIP.read::<Arc<Membership>>(&mut disk))?.is_none() {
        disk.remove(MEMBERSHIP.file)?;
    }
    let identity = initialize(&mut disk, options, true)?;
    Ok(Opened { damage: Some(damage), ..replay(disk, &identity, options)? })
}

/// Reads the `identity` file and checks that the folder belongs to this member. It initializes a new or
/// half-initialized folder, and gives a restored one its own folder id.
fn check_identity(disk: &mut impl Disk, options: &Options) -> Result<Identity, Error> {
    let Some(identity) = IDENTITY.read::<Identity>(disk)? else {
        if disk.list()?.iter().any(|name| holds_data(name)) {
            return Err(Error::damaged(IDENTITY.file, "it is missing"));
        }
        return Ok(initialize(disk, options, false)?);
    };
    if identity.cluster != options.cluster {
        return Err(Error::OtherCluster { found: identity.cluster, expected: options.cluster });
    }
    if identity.name != options.name {
        return Err(Error::OtherMember { found: identity.name, expected: options.name.to_owned() });
    }
    if identity.level > Level::NEWEST {
        return Err(Error::NewerLevel(identity.level));
    }
    if identity.restored {
        let identity = Identity { folder: options.folder, restored: false, ..identity };
        identity.write(disk)?;
        return Ok(identity);
    }
    Ok(if identity.ready { identity } else { initialize(disk, options, identity.rejoining)? })
}

/// Starts the folder afresh with a new folder id and an empty log, and renames any old segments and snapshots to set
/// them aside. The new id is made durable first. The other members trust a folder id to still hold all that it has
/// acknowledged, so a member that has lost data must never run under its old id.
fn initialize(disk: &mut impl Disk, options: &Options, rejoining: bool) -> io::Result<Identity> {
    let (cluster, name, folder) = (options.cluster, options.name.to_owned(), options.folder);
    let identity = Identity { cluster, name, folder, rejoining, ready: false, restored: false, level: Level::FIRST };
    identity.write(disk)?;
    for file in disk.list()?.iter().filter(|name| holds_data(name)) {
        disk.rename(file, &format!("{DAMAGED_PREFIX}{:016x}-{file}", folder.0))?;
    }
    log::create_segment(disk, Header::new(0, options.salt, identity.level), options.segment_bytes)?;
    let identity = Identity { ready: true, ..identity };
    identity.write(disk)?;
    Ok(identity)
}

/// Makes the next start treat the folder as damaged. Call it when the member cannot apply its log, because a value is
/// damaged and the peers no longer have that value.
///
/// Returns false, and changes nothing, if the cluster cannot do without the member of this name. That start would
/// refuse the folder, and the cluster would lose its quorum.
pub fn give_up_state(disk: &mut (impl Disk + Clone), name: &str, reason: &str) -> io::Result<bool> {
    if !salvage::others_can_replace(disk, name)? {
        return Ok(false);
    }
    // The log writer may be using the usual temporary file, and an incomplete file serves as well as a complete one.
    disk.create(STATE_LOST)?;
    disk.write(STATE_LOST, 0, reason.as_bytes())?;
    disk.sync(STATE_LOST)?;
    disk.sync_folder().map(|()| true)
}

fn replay<D: Disk + Clone>(mut disk: D, identity: &Identity, options: &Options) -> Result<Opened<D>, Error> {
    if disk.list()?.iter().any(|name| name == STATE_LOST) {
        return Err(Error::damaged(
            "*.values",
            "the log needs a value that fails its checksum, and no peer still has it",
        ));
    }
    let saved: Option<Arc<Membership>> = MEMBERSHIP.read(&mut disk)?;
    let (mut log, mut replay, repairs) = Log::read(disk.clone(), identity.clone(), options.segment_bytes)?;
    let mut snapshots = Snapshots::new(disk.clone(), options.cache_bytes);
    let (snapshot, state) = snapshots.load_newest()?.unzip();
    let base = snapshot.as_ref().map(|snapshot| snapshot.head.position).unwrap_or_default();
    let Summary { ballot, trimmed, .. } = replay.summary;
    if base.index < trimmed {
        return Err(Error::damaged("*.snap", format_args!("the snapshot of entry {trimmed} is missing")));
    }
    if base.index < replay.base() {
        return Err(Error::damaged("*.log", format_args!("the entries up to {} are missing", replay.base())));
    }

    disk.remove_where(|name| snapshots::is_draft(name) || kept_log::is_kept(name))?;
    log.repair(&repairs)?;
    let in_snapshot = snapshot.iter().filter_map(|snapshot| snapshot.head.membership.as_ref());
    let level = in_snapshot.chain(&saved).map(|members| members.level()).fold(identity.level, Level::max);
    log.raise_level(level)?;
    // A crash may have come after a snapshot was synced and before the log recorded that. If the log agrees with the
    // snapshot, drop the entries that the snapshot covers. Otherwise discard the whole log.
    if replay.follows(base) {
        replay.drop_through(base.index);
    } else {
        replay.entries.clear();
        log.write(&[protocol::Write::Reset(base)])?;
    }
    let commit = replay.commit.clamp(base.index, base.index.plus(replay.entries.len()));
    let term = replay.entries.back().map_or(base.term, |entry| entry.term);
    log.catalog.lock().restart(Position { term, index: base.index.plus(replay.entries.len()) });
    let recovered = Recovered { ballot, snapshot, entries: replay.entries.into(), commit, membership: saved };
    let &Identity { folder, rejoining, .. } = identity;
    Ok(Opened { log, snapshots, recovered, state, folder, rejoining, level, torn: repairs.torn, damage: None })
}

/// Fills an empty folder with `state`, for restoring a backup into a new cluster. Every founding member must be given
/// the same state. `progress` is called with the size of each record that is written.
pub fn restore(
    mut disk: impl Disk,
    options: &Options,
    state: &Store,
    progress: &mut dyn FnMut(u64),
) -> Result<(), Error> {
    if !disk.list()?.is_empty() {
        return Err(Error::NotEmpty);
    }
    let identity = initialize(&mut disk, options, false)?;
    Identity { restored: true, ..identity }.write(&mut disk)?;
    // Put the snapshot at index 1 and not 0, so that a member with an empty folder counts as behind the restored
    // members, and fetches the snapshot from them.
    let head = SnapshotHeader { position: Position { term: Term(0), index: Index(1) }, ..SnapshotHeader::default() };
    let saving = Saving::begin(&mut state.clone(), SnapshotFormat::Checkpoint);
    Checkpoints::new(Snapshots::new(disk, 0), Layout::default(), Duration::MAX).save(head, saving, 0, progress)?;
    Ok(())
}
