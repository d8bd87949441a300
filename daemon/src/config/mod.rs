//! Loads and validates a member's config file. Every error names the file, and the line if it is known.

mod carried_over;
mod certificates;
mod file;
mod lookalikes;
mod memory;
mod revocation_file;
#[cfg(test)]
mod tests;
mod tls;

use std::io::Read;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use actors::StoreSettings;
use api::{Limits, LoginSettings, Retention};
use protocol::{InvalidMembers, Level, Member, Priority, Settings};
use toml::de::{DeTable, DeValue};

pub use carried_over::InUse;
pub use certificates::{Certificates, Fingerprint, REVOCATIONS_FILE};
pub use memory::MemoryBudget;
pub use net::{Address, PEER_PORT, member_name};
pub use tls::client_certificates_name;

pub const FILE_NAME: &str = "epiraft.toml";
pub const CLIENT_PORT: u16 = 2379;
pub const METRICS_PORT: u16 = 2381;

const MAX_MEMBERS: usize = 255;
const MAX_FILE_BYTES: u64 = 1 << 20;

/// A member's validated configuration, with defaults filled in and paths resolved.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// The path of the config file.
    pub path: PathBuf,
    pub name: String,
    pub cluster: u64,
    pub data_dir: PathBuf,
    pub listen: Listen,
    /// The address at which clients can reach this member. If the client port listens on a wildcard address, the host
    /// is taken from the member's own `[[peers]]` row.
    pub client_address: Address,
    pub settings: Settings,
    pub memory: MemoryBudget,
    pub store: StoreSettings,
    pub retention: Retention,
    pub limits: Limits,
    pub logins: LoginSettings,
    /// Whether metrics are also exported under etcd's names.
    pub etcd_series: bool,
    /// Whether the member was added to a running cluster. If so, it never founds one.
    pub joining: bool,
    /// Whether `snapshot restore` wrote this config. If so, the member never founds an empty cluster.
    pub restored: bool,
    /// The member keeps the cluster from rising above this feature level.
    pub max_level: Level,
    /// The `[[peers]]` rows, including this member's own.
    pub peers: Vec<Member>,
    pub tls: tls::Tls,
    /// The decoded text of the config file, kept to find line numbers for errors.
    text: String,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Listen {
    pub peer: Address,
    pub client: Address,
    pub metrics: Address,
}

impl Listen {
    /// Returns each address with its key under `[listen]`.
    pub fn by_key(&self) -> [(&'static str, &Address); 3] {
        [("peer", &self.peer), ("client", &self.client), ("metrics", &self.metrics)]
    }
}

/// An error in the config file or in a file that it names.
#[derive(Debug, thiserror::Error)]
#[error("{}{}: {complaint}", path.display(), line.map(|line| format!(", line {line}")).unwrap_or_default())]
pub struct Error {
    path: PathBuf,
    line: Option<usize>,
    complaint: String,
    /// Whether the same files may work at a later attempt.
    pub is_transient: bool,
}

impl Error {
    fn new(path: &Path, line: Option<usize>, complaint: impl ToString) -> Self {
        Self { path: path.to_owned(), line, complaint: complaint.to_string(), is_transient: false }
    }

    /// Builds the error for a file that could not be read because of a disk or resource problem that may pass. It does
    /// not mean that the configuration is wrong.
    fn transient(path: &Path, cause: &std::io::Error) -> Self {
        let complaint = format!("cannot read this file: {cause}; the error may be temporary, so try again");
        Self { is_transient: true, ..Self::new(path, None, complaint) }
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        let mut bytes = Vec::new();
        let read = std::fs::File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(storage::on_open_file));
        read.map_err(|cause| match storage::is_transient(&cause) {
            true => Error::transient(path, &cause),
            false => {
                let advice = "check the path. Only a new cluster needs `epiraft init` to write one";
                Error::new(path, None, format!("cannot read the config file: {cause}; {advice}"))
            }
        })?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(Error::new(path, None, "a file of over 1 MiB is not a config file; check the path"));
        }
        Self::parse(path, &bytes)
    }

    fn parse(path: &Path, bytes: &[u8]) -> Result<Self, Error> {
        let text = file::decode(bytes).map_err(|(line, complaint)| Error::new(path, line, complaint))?;
        let fault = |line: Option<usize>, complaint: &str| match line
            .and_then(|line| lookalikes::find(text.lines().nth(line - 1)?))
        {
            Some(lookalike) => Error::new(path, line, format!("{lookalike} ({complaint})")),
            None => Error::new(path, line, complaint),
        };
        let file = toml::from_str(&text).map_err(|error: toml::de::Error| {
            // The parser reports a missing top-level key with an empty span at offset 0. That is not a real line.
            let span = error.span().filter(|span| span.end > 0);
            let complaint = file::explain(error.message(), span.clone().and_then(|span| text.get(span)));
            fault(span.map(|span| file::line_at(text.as_bytes(), span.start)), &complaint)
        })?;
        let checked = Self::check(path, file).map_err(|(key, complaint)| fault(line_of(&text, &key), &complaint))?;
        Ok(Self { text, ..checked })
    }

    /// Validates the file's values and fills in defaults. An error holds the dotted key that is wrong, and a message.
    fn check(path: &Path, file: file::File) -> Result<Self, (String, String)> {
        let error_at = |key: &str| {
            let key = key.to_owned();
            move |complaint: String| (key, complaint)
        };
        let name = member_name(&file.name).map_err(error_at("name"))?;
        let cluster = cluster_id(&file.cluster).map_err(error_at("cluster"))?;
        let (max_level, memory) = (file.max_level(), file.limits.memory());

        let (mut peers, mut addresses) = (Vec::new(), Vec::new());
        for (row, peer) in file.peers.into_iter().enumerate() {
            let name = member_name(&peer.name).map_err(error_at(&format!("peers.{row}.name")))?;
            let address = Address::parse(&peer.address, PEER_PORT).and_then(Address::reachable);
            let address = address.map_err(error_at(&format!("peers.{row}.address")))?;
            let zone = peer.zone.map(|zone| zone.trim().to_owned()).filter(|zone| !zone.is_empty());
            peers.push(Member { zone, priority: peer.priority.0, ..Member::new(&name, &address.to_string()) });
            addresses.push(address);
        }
        let rows: Vec<_> = peers.iter().map(|peer| peer.name.as_str()).zip(&addresses).collect();
        check_members(&rows).map_err(|(row, complaint)| (format!("peers.{row}"), complaint))?;
        check_priorities(peers.iter().map(|peer| peer.priority)).map_err(error_at("peers.0.priority"))?;
        let own = peers.iter().position(|peer| peer.name == name).map(|row| &addresses[row]);
        let absent = || format!("no [[peers]] row is named `{name}`; the list must include this member");
        let own = own.ok_or_else(absent).map_err(error_at("name"))?;

        let address = |given: Option<String>, key, port| {
            given.map_or_else(|| Ok(own.with_port(port)), |text| Address::parse(&text, port)).map_err(error_at(key))
        };
        let listen = Listen {
            peer: address(file.listen.peer, "listen.peer", own.port)?,
            client: address(file.listen.client, "listen.client", CLIENT_PORT)?,
            metrics: address(file.listen.metrics, "listen.metrics", METRICS_PORT)?,
        };
        if listen.client == listen.metrics {
            return Err(error_at("listen.metrics")(format!("`client` and `metrics` cannot both be {}", listen.client)));
        }
        let client_address = listen.client.clone().reachable().unwrap_or_else(|_| own.with_port(listen.client.port));

        let (settings, store) = (file.replication.settings(&file.storage, memory), file.storage.store(memory));
        let retention = file.storage.retention(memory);
        settings.validate().map_err(|invalid| {
            let table = if invalid.key == "snapshot_after_bytes" { "storage" } else { "replication" };
            (format!("{table}.{}", invalid.key), invalid.to_string())
        })?;

        let folder = path.parent().unwrap_or(Path::new(""));
        let data_dir = match file.data_dir {
            Some(given) if given.as_os_str().is_empty() => {
                return Err(error_at("data_dir")("`data_dir` is empty; give a path, or remove the key".into()));
            }
            Some(given) => folder.join(given),
            None => state_folders().next().unwrap_or_else(|| folder.join("data")),
        };
        let tls = file.tls.checked(folder)?;
        Ok(Self {
            path: path.to_owned(),
            name,
            cluster,
            data_dir,
            listen,
            client_address,
            settings,
            memory,
            store,
            retention,
            limits: file.limits.with_defaults(),
            logins: file.auth.logins(),
            etcd_series: file.metrics.etcd_series,
            joining: file.joining,
            restored: file.restored,
            max_level,
            peers,
            tls,
            text: String::new(),
        })
    }

    /// Returns the keys that the file itself sets, without defaults.
    pub fn as_written(&self) -> toml::Table {
        self.text.parse().expect("the text has been parsed before")
    }

    /// Builds an error that points to the line of a dotted key, such as `tls.cert`.
    pub fn error_at(&self, key: &str, complaint: impl ToString) -> Error {
        Error::new(&self.path, line_of(&self.text, key), complaint)
    }

    /// Returns whether the client port uses TLS. `listening` is the IP address that the port listens on: by default,
    /// loopback has no TLS and every other address has.
    pub fn clients_use_tls(&self, listening: IpAddr) -> bool {
        self.tls.client.is_some() || !self.tls.insecure_clients.unwrap_or(listening.is_loopback())
    }
}

/// Returns the folders that systemd created for the unit's `StateDirectory=`, in order. Outside systemd there are none.
pub fn state_folders() -> impl Iterator<Item = PathBuf> {
    std::env::var_os("STATE_DIRECTORY").into_iter().flat_map(|list| Vec::from_iter(std::env::split_paths(&list)))
}

/// The line of a dotted key, or of the nearest table around it if the key was left to its default.
fn line_of(text: &str, key: &str) -> Option<usize> {
    let root = DeValue::Table(DeTable::parse(text).ok()?.into_inner());
    let mut value = &root;
    let mut offset = None;
    for part in key.split('.') {
        let Some(inner) = part.parse::<usize>().map_or_else(|_| value.get(part), |row| value.get(row)) else { break };
        (value, offset) = (inner.get_ref(), Some(inner.span().start));
    }
    offset.map(|offset| file::line_at(text.as_bytes(), offset))
}

fn cluster_id(text: &str) -> Result<u64, String> {
    let digits = Some(text.trim()).filter(|id| id.len() == 16 && id.bytes().all(|byte| byte.is_ascii_hexdigit()));
    let id = digits.and_then(|digits| u64::from_str_radix(digits, 16).ok());
    id.ok_or_else(|| {
        format!("{text:?} is not a cluster id: an id is the 16 hexadecimal digits that `epiraft init` wrote")
    })
}

/// Fails if every member has the priority `never`, because such a cluster could not elect a leader.
pub fn check_priorities(priorities: impl Iterator<Item = Priority>) -> Result<(), String> {
    match priorities.max() {
        Some(Priority::NEVER) => Err(InvalidMembers::NoneElectable.to_string()),
        _ => Ok(()),
    }
}

/// Checks that there are not too many members, and that no two share a name or a peer address. An error holds the index
/// of the offending row, and a message.
pub fn check_members(members: &[(&str, &Address)]) -> Result<(), (usize, String)> {
    if members.len() > MAX_MEMBERS {
        return Err((MAX_MEMBERS, format!("a cluster has at most {MAX_MEMBERS} members, not {}", members.len())));
    }
    for (row, (name, address)) in members.iter().enumerate() {
        for (earlier, earlier_address) in &members[..row] {
            if earlier.to_lowercase() == name.to_lowercase() {
                return Err((row, format!("the member `{name}` is listed twice; remove or rename one")));
            }
            if earlier_address == address {
                let complaint = format!("`{earlier}` and `{name}` have the same address, {address}; give each its own");
                return Err((row, complaint));
            }
        }
    }
    Ok(())
}
