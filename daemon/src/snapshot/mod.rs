//! `epiraft snapshot`: saving a backup, checking one, and founding a cluster from one.

mod progress;
mod stopped;

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use api::backup;
use api::proto::{MaintenanceClient, SnapshotRequest};
use bytesize::ByteSize;
use kv::Store;
use protocol::FolderId;

use self::progress::Progress;
use crate::client::{Access, Endpoints};
use crate::config::Config;
use crate::init;
use crate::process::say;

/// The longest wait for the next piece of a backup.
const STALL_DEADLINE: Duration = Duration::from_secs(60);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Save a backup from one member, running or stopped; it needs no quorum
    Save(Save),
    /// Check a backup, and show what it holds
    Inspect {
        /// The backup
        file: PathBuf,
    },
    /// Write the folders of a new cluster, as `init` does, with a backup's data in them
    Restore(Restore),
}

#[derive(clap::Args)]
pub struct Save {
    /// The file to write; it must not exist
    file: PathBuf,
    /// Read the data folder of the stopped member that has this config file, and ask no endpoint
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Use this folder in place of the config file's `data_dir`
    #[arg(long, value_name = "DIR", requires = "config")]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    endpoints: Endpoints,
}

#[derive(clap::Args)]
pub struct Restore {
    /// The backup
    file: PathBuf,
    /// Skip this many revisions and compact all history, so that clients drop what they have cached
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(1..))]
    bump_revision: Option<u64>,
    #[command(flatten)]
    cluster: init::Arguments,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Save(save) => save.run(),
        Command::Inspect { file } => inspect(&file),
        Command::Restore(restore) => restore.run(),
    }
}

fn load(path: &Path) -> Result<(Store, u64)> {
    let name = path.display().to_string();
    let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
    let metadata = file.metadata()?;
    ensure!(metadata.is_file(), "{name} is not a file");
    Ok((backup::read(&name, Progress::new("Checking", metadata.len(), file))?, metadata.len()))
}

fn inspect(path: &Path) -> Result<()> {
    let (state, size) = load(path)?;
    say(format_args!("revision         {}", state.revision()));
    say(format_args!("oldest revision  {}", state.compacted().max(1)));
    say(format_args!("keys             {}", state.key_count()));
    if state.auth().revision() > 0 {
        let (users, switch) = (state.auth().user_names().count(), if state.auth().is_enabled() { "on" } else { "off" });
        say(format_args!("users            {users}, auth is {switch}"));
    }
    say(format_args!("state hash       {:016x}", state.hash()));
    say(format_args!("file size        {}", ByteSize(size)));
    Ok(())
}

impl Save {
    /// The file gets its name only once it is whole and synced.
    fn run(self) -> Result<()> {
        let name = self.file.display();
        ensure!(self.file.symlink_metadata().is_err(), "{name} exists already, and nothing is ever overwritten");
        let path = std::path::absolute(&self.file)?;
        let folder = path.parent().unwrap_or(&path);
        let draft = tempfile::Builder::new().prefix("epiraft-backup-").suffix(".part").tempfile_in(folder);
        let draft = draft.with_context(|| format!("cannot write in {}", folder.display()))?;
        let revision = match &self.config {
            Some(config) => {
                let config = Config::load(config)?;
                let (state, last) = stopped::read(&config, self.data_dir.as_ref().unwrap_or(&config.data_dir))?;
                backup::write(&state, Progress::new("Saving", backup::size(&state)?, draft.as_file()))?;
                // A higher revision may be made of writes that never committed, in place of some that did.
                say(format_args!(
                    "The log ends in term {}, at index {}. Of several members, use the one with the highest term, and then index.",
                    last.term, last.index
                ));
                state.revision()
            }
            None => {
                let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
                runtime.block_on(download(&self.endpoints, draft.as_file()))?
            }
        };
        backup::verify(&name.to_string(), draft.as_file())?;
        draft.as_file().sync_all()?;
        let size = draft.persist_noclobber(&path).with_context(|| format!("cannot write {name}"))?.metadata()?.len();
        File::open(folder)?.sync_all()?;
        say(format_args!("Saved revision {revision} in {name} ({}).", ByteSize(size)));
        Ok(())
    }
}

/// Returns the backup's revision.
async fn download(endpoints: &Endpoints, file: &File) -> Result<kv::Revision> {
    let open = async |channel| MaintenanceClient::new(channel).snapshot(SnapshotRequest {}).await;
    let mut pieces = endpoints.ask(Access::Read, open).await?.into_inner();
    let mut output = None;
    loop {
        let next = tokio::time::timeout(STALL_DEADLINE, pieces.message()).await;
        let next = next.with_context(|| format!("the member sent nothing for {STALL_DEADLINE:?}"))?;
        let piece = next.ok().flatten().context("the member stopped sending before the backup was whole")?;
        let total = piece.remaining_bytes.saturating_add(piece.blob.len() as u64);
        let output = output.get_or_insert_with(|| Progress::new("Saving", total, file));
        output.write_all(&piece.blob).context("cannot write the backup")?;
        if piece.remaining_bytes == 0 {
            if piece.unconfirmed {
                eprintln!("The member reached no quorum, so another member may hold later writes than this backup.");
            }
            return Ok(piece.header.unwrap_or_default().revision);
        }
    }
}

impl Restore {
    fn run(self) -> Result<()> {
        let (state, size) = load(&self.file)?;
        let mut state = state.with_token_key(Some(kv::Secret(rand::random())));
        if let Some(count) = self.bump_revision {
            state.bump_revision(count).ok().context("--bump-revision is too large")?;
        }
        let fill = |cluster, name: &str, data_dir: &Path| {
            let (folder_id, salt) = (FolderId(rand::random()), rand::random());
            let options =
                store::Options { cluster, name, segment_bytes: store::SEGMENT_BYTES, folder: folder_id, salt };
            let save = |output: &mut dyn Write| {
                let output = Progress::new(&format!("Restoring {name}"), size, output);
                let mut output = std::io::BufWriter::with_capacity(64 << 10, output);
                state.save(&mut output).and_then(|()| output.flush())
            };
            Ok(store::plant(store::Folder::open(data_dir)?, &options, save)?)
        };
        init::found(&self.cluster, Some(&fill))?;
        say(format_args!("Each folder holds {} keys at revision {}, in `data`.", state.key_count(), state.revision()));
        say("Under systemd, make each `data` the /var/lib/epiraft of its machine before the first start.");
        Ok(())
    }
}
