//! Writes the config files, certificates and keys that `init`, `cert` and `member add` produce.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::Write;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::Context;
use net::Issued;
use protocol::Priority;

use crate::config::{Address, FILE_NAME, Listen};

/// Returns the start of a generated config file, up to the end of `[tls]`. Names and hosts are not escaped, because the
/// caller has validated them and they hold no character that is special in TOML.
pub fn config_head(
    cluster: u64,
    name: &str,
    Listen { peer, client, metrics }: &Listen,
    insecure: Option<bool>,
) -> String {
    let insecure = insecure.map(|chosen| format!("insecure_clients = {chosen}\n")).unwrap_or_default();
    format!(
        r#"name = "{name}"
cluster = "{cluster:016x}"
data_dir = "data"

[listen]
peer = "{peer}"
client = "{client}"
metrics = "{metrics}"

[tls]
ca = "ca.pem"
cert = "member.pem"
key = "member-key.pem"
{insecure}"#
    )
}

/// Returns one `[[peers]]` row of a config file.
pub fn peer_row(name: &str, address: &Address, zone: Option<&str>, priority: Option<Priority>) -> String {
    let zone = zone.map(|zone| format!("zone = {}\n", toml::Value::from(zone))).unwrap_or_default();
    let priority = match priority {
        None => String::new(),
        Some(Priority::NEVER) => format!("priority = \"{}\"\n", Priority::NEVER),
        Some(priority) => format!("priority = {priority}\n"),
    };
    format!("\n[[peers]]\nname = \"{name}\"\naddress = \"{address}\"\n{zone}{priority}")
}

/// Returns the path and content of each file in a member's folder. The paths start with the member's name.
pub fn member_files(name: &str, config: String, ca: String, issued: Issued) -> [(PathBuf, String); 4] {
    [(FILE_NAME, config), ("ca.pem", ca), ("member.pem", issued.certificate), ("member-key.pem", issued.key)]
        .map(|(file, text)| (Path::new(name).join(file), text))
}

/// Creates each of `files` under `folder`. Fails at the first that exists already.
pub fn create_all(folder: &Path, files: &[(PathBuf, impl AsRef<[u8]>)]) -> anyhow::Result<()> {
    files.iter().try_for_each(|(path, text)| {
        let path = folder.join(path);
        create(&path, text).with_context(|| format!("cannot write {}", path.display()))
    })
}

/// Returns the mode of a new file. Only the owner may read a private key.
fn permissions(path: &Path) -> u32 {
    if path.to_string_lossy().ends_with("-key.pem") { 0o600 } else { 0o644 }
}

/// Creates a file that does not exist yet. The mode is set at creation, so other users can never read a private key.
fn create(path: &Path, text: impl AsRef<[u8]>) -> std::io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    OpenOptions::new().write(true).create_new(true).mode(permissions(path)).open(path)?.write_all(text.as_ref())
}

/// Replaces a file atomically, so that a crash leaves either the old content or the new. Only the owner can read the
/// temporary file, so a private key is never exposed.
pub fn write_atomically(path: &Path, text: &str) -> std::io::Result<()> {
    let parent = path.parent().unwrap_or(Path::new("."));
    fs::create_dir_all(parent)?;
    let mut file = tempfile::NamedTempFile::new_in(parent)?;
    file.write_all(text.as_bytes())?;
    file.as_file().set_permissions(Permissions::from_mode(permissions(path)))?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    File::open(parent)?.sync_all()
}
