//! Opening a data folder: checking whose it is, replaying it, and starting afresh if it is damaged.

use std::io::{self, Read, Write};
use std::sync::Arc;

use protocol::{FolderId, Index, Level, Membership, Position, Recovered, SnapshotHead, Term};

use crate::error::if_usable;
use crate::identity::{DAMAGED_PREFIX, IDENTITY, Identity, MEMBERSHIP};
use crate::segment::{self, Header};
use crate::{Disk, Error, Log, Snapshots, log, salvage, snapshots};

pub struct Options<'a> {
    pub cluster: u64,
    pub name: &'a str,
    pub segment_bytes: usize,
    /// Two random numbers, used if the folder is new or damaged.
    pub folder: FolderId,
    pub salt: u64,
}

pub struct Opened<D, S> {
    pub log: Log<D>,
    /// All of it is synced.
    pub recovered: Recovered,
    /// That of the snapshot, if there is one.
    pub state: Option<S>,
    pub folder: FolderId,
    pub rejoining: bool,
    pub level: Level,
    /// How many bytes were dropped from the end of the log, as a write that a crash had cut short.
    pub torn: usize,
    /// What was found just now. The files are set aside, and the member starts empty, with a new folder id.
    pub damage: Option<Error>,
}

fn holds_data(name: &str) -> bool {
    segment::number(name).is_some() || snapshots::index(name).is_some()
}

/// A folder of another member, or of a newer format, is refused before anything in it is changed. After an I/O error
/// the call may be repeated: such an error never makes the folder count as damaged.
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

/// Draws a new folder id. That is on the disk before anything is forgotten.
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
    if base.index < replay.summary.trimmed {
        return Err(Error::damaged(
            "*.snap",
            format_args!("the snapshot of entry {} is missing", replay.summary.trimmed),
        ));
    }
    if base.index < replay.base() {
        return Err(Error::damaged("*.log", format_args!("the entries up to {} are missing", replay.base())));
    }

    disk.remove_where(|name| snapshots::DRAFTS.contains(&name))?;
    log.repair(&repairs)?;
    let in_snapshot = snapshot.iter().filter_map(|snapshot| snapshot.head.membership.as_ref());
    let level = in_snapshot.chain(&saved).map(|members| members.level()).fold(identity.level, Level::max);
    log.raise_level(level)?;
    // The crash may have come between a snapshot's sync and the record of it.
    if replay.follows(base) {
        replay.drop_through(base.index);
    } else {
        replay.entries.clear();
        log.write(&[protocol::Write::Reset(base)])?;
    }
    let commit = replay.commit.clamp(base.index, base.index.plus(replay.entries.len()));
    let recovered = Recovered {
        ballot: replay.summary.ballot,
        snapshot,
        entries: replay.entries.into(),
        commit,
        membership: saved,
    };
    let &Identity { folder, rejoining, .. } = identity;
    Ok(Opened { log, recovered, state, folder, rejoining, level, torn: repairs.torn, damage: None })
}

/// Fills an empty folder with a state, for a cluster that has yet to be founded. Every founder must get the same.
pub fn plant(
    mut disk: impl Disk,
    options: &Options,
    save: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<(), Error> {
    if !disk.list()?.is_empty() {
        return Err(Error::NotEmpty);
    }
    let identity = initialize(&mut disk, options, false)?;
    Identity { restored: true, ..identity }.write(&mut disk)?;
    // One entry long, so that a member with an empty folder is behind.
    let head = SnapshotHead { position: Position { term: Term(0), index: Index(1) }, ..SnapshotHead::default() };
    Snapshots(disk).save(head, save)?;
    Ok(())
}
