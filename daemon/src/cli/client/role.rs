//! `epiraft role`: manages roles and their permissions on keys.

use anyhow::Result;
use api::proto::{self, Permission, PermissionType};
use bytes::Bytes;
use kv::KeyRange;

use super::auth::{read_auth, write_auth};
use super::endpoints::Endpoints;
use super::keys::Keys;
use super::output::Query;
use crate::cli::print_line;

/// The lowest possible key. As the end of a range, it means that the range has no upper bound.
const NUL: &[u8] = b"\0";

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Add a role, with no permissions
    Add(Named),
    /// Print a role's permissions
    Get {
        /// The role's name
        role: String,
        #[command(flatten)]
        query: Query,
    },
    /// Print the names of all roles
    List(Query),
    /// Delete a role, and remove it from every user that has it
    Delete(Named),
    /// Let a role read or write a key, or a range of keys
    GrantPermission {
        /// The role's name
        role: String,
        /// What the role may do with the keys
        #[arg(ignore_case = true)]
        right: Right,
        #[command(flatten)]
        scope: Scope,
    },
    /// Remove a role's permission on exactly this key or range
    RevokePermission {
        /// The role's name
        role: String,
        #[command(flatten)]
        scope: Scope,
    },
}

#[derive(Debug, clap::Args)]
pub struct Named {
    /// The role's name
    role: String,
    #[command(flatten)]
    endpoints: Endpoints,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Right {
    Read,
    Write,
    Readwrite,
}

#[derive(Debug, clap::Args)]
pub struct Scope {
    #[command(flatten)]
    keys: Keys,
    /// Select KEY and every key after it
    #[arg(long, conflicts_with_all = ["end", "prefix"])]
    from_key: bool,
    #[command(flatten)]
    endpoints: Endpoints,
}

impl Scope {
    fn split(self) -> (KeyRange, Endpoints) {
        let mut keys = self.keys.range();
        if self.from_key {
            keys.end = Bytes::from_static(NUL);
        }
        if keys.start.is_empty() && !keys.end.is_empty() {
            keys.start = Bytes::from_static(NUL);
        }
        (keys, self.endpoints)
    }
}

pub async fn run(command: Command) -> Result<()> {
    match command {
        Command::Add(Named { role, endpoints }) => {
            let request = proto::AuthRoleAddRequest { name: role };
            write_auth(&endpoints, async |mut auth| auth.role_add(request.clone()).await).await?;
            print_line(format_args!("Added the role {}.", request.name));
        }
        Command::Get { role, query } => {
            let request = proto::AuthRoleGetRequest { role };
            let role = read_auth(&query.endpoints, async |mut auth| auth.role_get(request.clone()).await).await?;
            query.format.print(role.get_ref(), role.get_ref().perm.iter().map(describe_grant))?;
        }
        Command::List(query) => {
            let request = proto::AuthRoleListRequest {};
            let all = read_auth(&query.endpoints, async |mut auth| auth.role_list(request).await).await?;
            query.format.print(all.get_ref(), &all.get_ref().roles)?;
        }
        Command::Delete(Named { role, endpoints }) => {
            let request = proto::AuthRoleDeleteRequest { role };
            write_auth(&endpoints, async |mut auth| auth.role_delete(request.clone()).await).await?;
            print_line(format_args!("Deleted the role {}.", request.role));
        }
        Command::GrantPermission { role, right, scope } => {
            let (keys, endpoints) = scope.split();
            let kind = match right {
                Right::Read => PermissionType::Read,
                Right::Write => PermissionType::Write,
                Right::Readwrite => PermissionType::Readwrite,
            };
            let grant = Permission { perm_type: kind.into(), key: keys.start, range_end: keys.end };
            let request = proto::AuthRoleGrantPermissionRequest { name: role, perm: Some(grant.clone()) };
            write_auth(&endpoints, async |mut auth| auth.role_grant_permission(request.clone()).await).await?;
            print_line(format_args!("Granted {}: {}.", request.name, describe_grant(&grant)));
        }
        Command::RevokePermission { role, scope } => {
            let (KeyRange { start, end }, endpoints) = scope.split();
            let request = proto::AuthRoleRevokePermissionRequest { role, key: start.clone(), range_end: end.clone() };
            write_auth(&endpoints, async |mut auth| auth.role_revoke_permission(request.clone()).await).await?;
            print_line(format_args!("Revoked from {}: {}.", request.role, describe_keys(&start, &end)));
        }
    }
    Ok(())
}

fn describe_grant(grant: &Permission) -> String {
    format!("{} {}", grant.perm_type().as_str_name().to_lowercase(), describe_keys(&grant.key, &grant.range_end))
}

fn describe_keys(start: &Bytes, end: &Bytes) -> String {
    let quoted = |key: &[u8]| match str::from_utf8(key) {
        Ok(text) => format!("{text:?}"),
        Err(_) => format!("\"{}\"", key.escape_ascii()),
    };
    match &end[..] {
        [] => format!("key {}", quoted(start)),
        NUL if start.is_empty() || start == NUL => "all keys".to_owned(),
        NUL => format!("from {} on", quoted(start)),
        _ if KeyRange::prefix(start.clone()).end == end => format!("prefix {}", quoted(start)),
        _ => format!("from {} up to {}", quoted(start), quoted(end)),
    }
}
