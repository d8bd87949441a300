//! Opens a data folder: checks that it belongs to this member, loads its snapshot and log, and starts empty if it is
//! damaged. It also fills a new folder from a backup.

use std::io::{self, Read, Write};
use std::sync::Arc;

use protocol::{FolderId, Index, Level, Membership, Position, Recovered, SnapshotHeader, Term};

use crate::error::if_usable;
use crate::identity::{DAMAGED_PREFIX, IDENTITY, Identity, MEMBERSHIP};
use crate::replay::Summary;
use crate::segment::{self, Header};
use crate::{Disk, Error, Log, Snapshots, log, salvage, snapshots};

/// The member that opens a folder, and the values to use if the folder must be initialized.
pub struct Options<'a> {
    pub cluster: u64,
    pub name: &'a str,
    pub segment_bytes: usize,
    /// A random id that the folder gets if it is new, damaged, or just restored from a backup.
    pub folder: FolderId,
    /// A random salt for the log's checksums, used if the folder is new or damaged.
    pub salt: u64,
}

/// A data folder that is ready for use, and all that was recovered from it. `S` is the type of the snapshot's state.
pub struct Opened<D, S> {
    pub log: Log<D>,
    /// The recovered term and vote, snapshot, entries and membership. All of them are durable on disk.
    pub recovered: Recovered,
    /// The state loaded from the snapshot, if there is a snapshot.
    pub state: Option<S>,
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

/// Whether a file is a log segment or a snapshot.
fn holds_data(name: &str) -> bool {
    segment::number(name).is_some() || snapshots::index(name).is_some()
}

/// Opens a data folder, initializing it if it is new. `load` decodes the state in the snapshot.
///
/// A folder of another member, or of a newer format, is refused before anything in it is changed. A damaged folder is
/// replaced by an empty one, but only if the other members can do without it. An I/O error never makes the folder count
/// as damaged, and the call may be repeated after one.
pub fn open<D: Disk + Clone, S>(
    mut disk: D,
    options: &Options,
    mut load: impl FnMut(&mut dyn Read) -> io::Result<S>,
) -> Result<Opened<D, S>, Error> {
    let damage = match check_identity(&mut disk, options)
        .and_then(|identity| replay(disk.clone(), &identity, options, &mut load))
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
    Ok(Opened { damage: Some(damage), ..replay(disk, &identity, options, load)? })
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

fn replay<D: Disk + Clone, S>(
    mut disk: D,
    identity: &Identity,
    options: &Options,
    load: impl FnOnce(&mut dyn Read) -> io::Result<S>,
) -> Result<Opened<D, S>, Error> {
    let saved: Option<Arc<Membership>> = MEMBERSHIP.read(&mut disk)?;
    let (mut log, mut replay, repairs) = Log::read(disk.clone(), identity.clone(), options.segment_bytes)?;
    let (snapshot, state) = Snapshots(disk.clone()).load_newest(load)?.unzip();
    let base = snapshot.as_ref().map(|snapshot| snapshot.head.position).unwrap_or_default();
    let Summary { ballot, trimmed, .. } = replay.summary;
    if base.index < trimmed {
        return Err(Error::damaged("*.snap", format_args!("the snapshot of entry {trimmed} is missing")));
    }
    if base.index < replay.base() {
        return Err(Error::damaged("*.log", format_args!("the entries up to {} are missing", replay.base())));
    }

    disk.remove_where(|name| snapshots::DRAFTS.contains(&name))?;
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
    let recovered = Recovered { ballot, snapshot, entries: replay.entries.into(), commit, membership: saved };
    let &Identity { folder, rejoining, .. } = identity;
    Ok(Opened { log, recovered, state, folder, rejoining, level, torn: repairs.torn, damage: None })
}

/// Fills an empty folder with the state that `save` writes, for restoring a backup into a new cluster. Every founding
/// member must be given the same state.
pub fn restore(
    mut disk: impl Disk,
    options: &Options,
    save: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<(), Error> {
    if !disk.list()?.is_empty() {
        return Err(Error::NotEmpty);
    }
    let identity = initialize(&mut disk, options, false)?;
    Identity { restored: true, ..identity }.write(&mut disk)?;
    // Put the snapshot at index 1 and not 0, so that a member with an empty folder counts as behind the restored
    // members, and fetches the snapshot from them.
    let head = SnapshotHeader { position: Position { term: Term(0), index: Index(1) }, ..SnapshotHeader::default() };
    Snapshots(disk).save(head, save)?;
    Ok(())
}
