//! `epiraft auth`: turns authentication on and off, revokes all tokens, and hashes a recovery password.

use anyhow::{Result, bail};
use api::PasswordHash;
use api::client::{Status, TokenChannel};
use api::proto::{self, AuthClient};

use super::endpoints::{Access, Endpoints};
use super::output::Query;
use super::passwords::NewPassword;
use crate::cli::print_line;

const ROOT: &str = "root";
const NO_ROOT_USER: &str = "etcdserver: root user does not exist";
const NO_ROOT_ROLE: &str = "etcdserver: root user does not have root role";
const ROLE_EXISTS: &str = "etcdserver: role name already exists";

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Require every client to authenticate; also gives the user root the role root, if it lacks it
    Enable(Endpoints),
    /// Give every client full access; users and roles are kept
    Disable(Endpoints),
    /// Show whether authentication is on
    Status(Query),
    /// Make every client log in again
    RevokeTokens(Endpoints),
    /// Print a password's hash, for `recovery_hash` under `[auth]` in a config file; needs no cluster
    HashPassword(NewPassword),
}

pub async fn run(command: Command) -> Result<()> {
    match command {
        Command::Enable(endpoints) => enable(&endpoints).await?,
        Command::Disable(endpoints) => {
            write_auth(&endpoints, async |mut auth| auth.auth_disable(proto::AuthDisableRequest {}).await).await?;
            print_line("Authentication is off.");
        }
        Command::Status(Query { format, endpoints }) => {
            let request = proto::AuthStatusRequest {};
            let status = read_auth(&endpoints, async |mut auth| auth.auth_status(request).await).await?.into_inner();
            format.print(&status, [if status.enabled { "Authentication is on." } else { "Authentication is off." }])?;
        }
        Command::RevokeTokens(endpoints) => {
            let request = proto::AuthRevokeTokensRequest {};
            write_auth(&endpoints, async |mut auth| auth.revoke_tokens(request).await).await?;
            print_line("Revoked all tokens. Every client must log in again.");
        }
        Command::HashPassword(password) => print_line(PasswordHash::of(password.read(ROOT)?.reveal())?.as_str()),
    }
    Ok(())
}

/// Makes a call of the Auth service that only reads.
pub async fn read_auth<T>(
    endpoints: &Endpoints,
    call: impl AsyncFn(AuthClient<TokenChannel>) -> Result<T, Status>,
) -> Result<T> {
    endpoints.send(Access::Read, async |channel| call(AuthClient::new(channel)).await).await
}

/// Makes a call of the Auth service that writes.
pub async fn write_auth<T>(
    endpoints: &Endpoints,
    call: impl AsyncFn(AuthClient<TokenChannel>) -> Result<T, Status>,
) -> Result<T> {
    endpoints.send(Access::Write, async |channel| call(AuthClient::new(channel)).await).await
}

/// Separates expected errors from others. Returns `Ok(None)` for success, and `Ok(Some(text))` for an error whose
/// message is in `expected`. Any other error is passed on.
fn refusal<T>(outcome: Result<T, Status>, expected: &[&'static str]) -> Result<Option<&'static str>, Status> {
    let Err(status) = outcome else { return Ok(None) };
    expected.iter().find(|text| **text == status.message()).map(|text| Some(*text)).ok_or(status)
}

async fn enable(endpoints: &Endpoints) -> Result<()> {
    let turn_on = async |mut auth: AuthClient<TokenChannel>| auth.auth_enable(proto::AuthEnableRequest {}).await;
    match write_auth(endpoints, async |auth| refusal(turn_on(auth).await, &[NO_ROOT_USER, NO_ROOT_ROLE])).await? {
        None => {}
        Some(NO_ROOT_USER) => bail!("there is no user root; add it first, with `epiraft user add root`"),
        Some(_) => {
            let role = proto::AuthRoleAddRequest { name: ROOT.into() };
            write_auth(endpoints, async |mut auth| refusal(auth.role_add(role.clone()).await, &[ROLE_EXISTS])).await?;
            let grant = proto::AuthUserGrantRoleRequest { user: ROOT.into(), role: ROOT.into() };
            write_auth(endpoints, async |mut auth| auth.user_grant_role(grant.clone()).await).await?;
            print_line("Gave the user root the role root.");
            write_auth(endpoints, turn_on).await?;
        }
    }
    print_line("Authentication is on.");
    Ok(())
}
