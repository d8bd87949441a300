//! `epiraft snapshot`: saving a backup, checking one, founding a cluster from one, and converting one for etcd.

mod file;
mod progress;
mod stopped;
mod values;

use std::fs::File;
use std::io::Write;
use std::mem::discriminant;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use api::backup;
use api::proto::{MaintenanceClient, SnapshotRequest};
use bytesize::ByteSize;
use protocol::FolderId;

use self::file::{Loaded, LogProgress};
use self::progress::Progress;
use self::values::LoadedValues;
use crate::cli::client::{Access, Endpoints};
use crate::cli::init;
use crate::cli::print_line;
use crate::config::Config;

/// How long `snapshot save` waits for the next chunk of a backup from the member.
const STALL_DEADLINE: Duration = Duration::from_secs(60);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Save a backup from one member, running or stopped; it needs no quorum
    Save(Save),
    /// Check a backup or a snapshot of etcd, and show what it holds
    Inspect {
        /// A backup, a snapshot of etcd 3.4 to 3.7, or the `db` file of a stopped etcd
        file: PathBuf,
    },
    /// Given one file from each stopped member of a cluster, print the name of the file that has every acknowledged
    /// write
    Newest {
        /// The members' backups, or their `db` files if they ran etcd
        #[arg(required = true)]
        files: Vec<PathBuf>,
    },
    /// Write the folders of a new cluster, as `init` does, with the data of a backup or a snapshot of etcd in them
    Restore(Restore),
    /// Write a backup's content as a snapshot that etcd can restore
    Convert(Convert),
}

#[derive(clap::Args)]
pub struct Save {
    /// The file to write; it must not exist
    file: PathBuf,
    /// Read the data folder of the stopped member that has this config file, instead of asking an endpoint
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Use this data folder instead of the config file's `data_dir`
    #[arg(long, value_name = "DIR", requires = "config")]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    endpoints: Endpoints,
}

#[derive(clap::Args)]
pub struct Restore {
    /// A backup, a snapshot of etcd 3.4 to 3.7, or the `db` file of a stopped etcd
    file: PathBuf,
    /// Raise the revision by this much and compact all history, so that clients drop what they have cached
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(1..))]
    bump_revision: Option<u64>,
    #[command(flatten)]
    cluster: init::Arguments,
}

#[derive(clap::Args)]
pub struct Convert {
    /// The backup
    file: PathBuf,
    /// The format to write
    #[arg(long, value_name = "FORMAT", value_parser = ["etcd"])]
    to: String,
    /// The file to write; it must not exist
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Save(save) => save.run(),
        Command::Inspect { file } => inspect(&file),
        Command::Newest { files } => newest(&files),
        Command::Restore(restore) => restore.run(),
        Command::Convert(convert) => convert.run(),
    }
}

fn inspect(path: &Path) -> Result<()> {
    let Loaded { state, size, is_etcd_snapshot } = file::load(path, u64::MAX, LoadedValues::dropped())?;
    if is_etcd_snapshot {
        print_line("format           etcd");
    }
    print_line(format_args!("revision         {}", state.revision()));
    print_line(format_args!("oldest revision  {}", state.compacted().max(1)));
    print_line(format_args!("keys             {}", state.key_count()));
    print_line(format_args!("leases           {}", state.leases().count()));
    if state.auth().revision() > 0 {
        let (users, switch) = (state.auth().user_names().count(), if state.auth().is_enabled() { "on" } else { "off" });
        print_line(format_args!("users            {users}, auth is {switch}"));
    }
    print_line(format_args!("state hash       {:016x}", state.hash()));
    print_line(format_args!("store size       {}", ByteSize(state.size())));
    print_line(format_args!("file size        {}", ByteSize(size)));
    Ok(())
}

/// Prints the path of the file whose member had got furthest in its log. An unreadable file is an error and is not
/// skipped, because it may be the newest.
fn newest(files: &[PathBuf]) -> Result<()> {
    let mut log_progress =
        files.iter().map(|path| Ok((file::log_progress(path)?, path))).collect::<Result<Vec<_>>>()?;
    log_progress.sort();
    let [(least, one), (most, newest)] = [&log_progress[0], &log_progress[files.len() - 1]];
    let (one, newest) = (one.display(), newest.display());
    ensure!(
        discriminant(least) == discriminant(most),
        "{one} is from etcd and {newest} is from epiraft, so they cannot be compared; give the files of one cluster"
    );
    let is_ambiguous = |other: &LogProgress| match (most, other) {
        (LogProgress::Etcd(most), LogProgress::Etcd(other)) => most.is_ambiguous_with(other),
        _ => false,
    };
    if let Some((_, rival)) = log_progress.iter().find(|(other, _)| is_ambiguous(other)) {
        bail!(
            "{newest} and {} differ in their leases, and etcd has not recorded which is the later; start all \
             members, let them catch up, and stop them again",
            rival.display()
        );
    }
    print_line(newest);
    Ok(())
}

impl Save {
    fn run(self) -> Result<()> {
        let (revision, size) = file::create(&self.file, |draft| self.write(draft))?;
        print_line(format_args!("Saved revision {revision} in {} ({size}).", self.file.display()));
        Ok(())
    }

    /// Writes the backup into `draft`, verifies it, and returns its revision.
    fn write(&self, draft: &File) -> Result<kv::Revision> {
        let revision = match &self.config {
            Some(config) => {
                let config = Config::load(config)?;
                let (state, last) = stopped::read(&config, self.data_dir.as_ref().unwrap_or(&config.data_dir))?;
                backup::write_at(&state, last, Progress::new("Saving", backup::size(&state)?, draft))?;
                // Tell the operator to choose among backups with `snapshot newest`, and not by their revisions. A
                // member with a higher revision may hold writes that never committed, and lack some that did.
                print_line(format_args!(
                    "The log ends in term {}, at index {}. Of several members, use the one that `snapshot newest` \
                     names.",
                    last.term, last.index
                ));
                state.revision()
            }
            None => {
                let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
                runtime.block_on(download(&self.endpoints, draft))?
            }
        };
        backup::verify(&self.file.display().to_string(), draft)?;
        Ok(revision)
    }
}

impl Convert {
    fn run(self) -> Result<()> {
        let (state, size) = file::create(&self.out, |draft| {
            let state = file::load(&self.file, u64::MAX, LoadedValues::beside(&self.out)?)?.state;
            let export = migrate::Export::of(&state);
            export.write(Progress::new("Writing", export.size(), draft)).context("cannot write the snapshot")?;
            Ok(state)
        })?;
        let (keys, revision, out) = (state.key_count(), state.revision(), self.out.display());
        print_line(format_args!(
            "Wrote {keys} keys at revision {revision} in {out} ({size}), for {}'s `snapshot restore`.",
            self.to
        ));
        Ok(())
    }
}

/// Streams a backup from a running member into `file`, and returns the backup's revision.
async fn download(endpoints: &Endpoints, file: &File) -> Result<kv::Revision> {
    let open = async |channel| MaintenanceClient::new(channel).snapshot(SnapshotRequest {}).await;
    let mut chunks = endpoints.send(Access::Read, open).await?.into_inner();
    let mut output = None;
    loop {
        let next = tokio::time::timeout(STALL_DEADLINE, chunks.message()).await;
        let next = next.with_context(|| {
            format!("the member sent nothing for {STALL_DEADLINE:?}; try again, or use another endpoint")
        })?;
        let chunk = next
            .ok()
            .flatten()
            .context("the member stopped sending before the backup was whole, and its log says why; try again, or use another endpoint")?;
        let total = chunk.remaining_bytes.saturating_add(chunk.blob.len() as u64);
        let output = output.get_or_insert_with(|| Progress::new("Saving", total, file));
        output.write_all(&chunk.blob).context("cannot write the backup")?;
        if chunk.remaining_bytes == 0 {
            if chunk.unconfirmed {
                eprintln!("The member reached no quorum, so another member may hold later writes than this backup.");
            }
            return Ok(chunk.header.unwrap_or_default().revision);
        }
    }
}

impl Restore {
    fn run(self) -> Result<()> {
        let values = LoadedValues::beside(self.cluster.folder())?;
        let Loaded { state, .. } = file::load(&self.file, self.cluster.quota_bytes(), values)?;
        let mut state = state.with_token_key(Some(kv::Secret(rand::random())));
        if let Some(count) = self.bump_revision {
            state.bump_revision(count).ok().context("--bump-revision is too large")?;
        }
        let restore_data = |cluster, name: &str, data_dir: &Path| {
            let (folder_id, salt) = (FolderId(rand::random()), rand::random());
            let options = storage::Options {
                cluster,
                name,
                segment_bytes: storage::SEGMENT_BYTES,
                folder: folder_id,
                salt,
                cache_bytes: 0,
            };
            let size = state.all_records().map(|record| record.file_size()).sum();
            let mut progress = Progress::new(&format!("Restoring {name}"), size, ());
            let folder = storage::Folder::open(data_dir)?;
            Ok(storage::restore(folder, &options, &state, &mut |bytes| progress.advance(bytes as usize))?)
        };
        let (cluster, plan) = init::write(&self.cluster, Some(&restore_data))?;
        let (keys, revision) = (state.key_count(), state.revision());
        print_line(format_args!("Restored {keys} keys at revision {revision} into the new cluster {cluster:016x}."));
        print_line("First stop every member of the old cluster, so that clients cannot write to both.");
        init::print_next_steps(&self.cluster, &plan);
        print_line("Under systemd, make each `data` the /var/lib/epiraft of its machine before the first start.");
        print_line(format_args!("Check that `epiraft status` shows the cluster {cluster:016x}, and not the old one."));
        print_line("The cluster has a new CA: give each client the new ca.pem, and a certificate from that CA.");
        Ok(())
    }
}
