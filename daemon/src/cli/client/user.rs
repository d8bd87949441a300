//! `user`: users, their passwords, and the roles that they have.

use anyhow::{Result, ensure};
use api::proto;

use super::auth::{read_auth, write_auth};
use super::endpoints::Endpoints;
use super::output::Query;
use super::passwords::NewPassword;
use crate::cli::print_line;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Add a user, with a password from a prompt, a file or standard input
    Add {
        /// Give the user no password, so that only a client certificate with the user's name as common name logs it in
        #[arg(long, conflicts_with = "new_password_file")]
        no_password: bool,
        #[command(flatten)]
        account: Account,
    },
    /// Change a user's password
    Passwd(Account),
    /// Print a user's roles
    Get {
        /// The user's name
        name: String,
        #[command(flatten)]
        query: Query,
    },
    /// Print the names of all users
    List(Query),
    /// Delete a user
    Delete {
        /// The user's name
        name: String,
        #[command(flatten)]
        endpoints: Endpoints,
    },
    /// Give a user a role
    GrantRole(UserAndRole),
    /// Remove a role from a user
    RevokeRole(UserAndRole),
}

#[derive(Debug, clap::Args)]
pub struct Account {
    /// The user's name
    name: String,
    #[command(flatten)]
    password: NewPassword,
    #[command(flatten)]
    endpoints: Endpoints,
}

#[derive(Debug, clap::Args)]
pub struct UserAndRole {
    /// The user's name
    #[arg(value_name = "USER")]
    name: String,
    /// The role's name
    role: String,
    #[command(flatten)]
    endpoints: Endpoints,
}

impl Account {
    /// Reads the account's new password. The password for `--user` is read first, so that the prompts come in that
    /// order.
    fn new_password(&self) -> Result<String> {
        self.endpoints.login.prepare()?;
        Ok(self.password.read(&self.name)?.reveal().to_owned())
    }
}

pub async fn run(command: Command) -> Result<()> {
    match command {
        Command::Add { no_password, account } => {
            // etcdctl accepts NAME:PASSWORD here. Reject that form, or the password would become part of the user's
            // name.
            ensure!(
                no_password || !account.name.contains(':'),
                "the name of a user with a password cannot contain `:`; give only the name, and the password at the \
                 prompt or with --new-password-file"
            );
            let request = proto::AuthUserAddRequest {
                name: account.name.clone(),
                password: if no_password { String::new() } else { account.new_password()? },
                options: Some(proto::UserAddOptions { no_password }),
                ..Default::default()
            };
            write_auth(&account.endpoints, async |mut auth| auth.user_add(request.clone()).await).await?;
            print_line(format_args!("Added the user {}.", account.name));
        }
        Command::Passwd(account) => {
            let (name, password) = (account.name.clone(), account.new_password()?);
            let request = proto::AuthUserChangePasswordRequest { name, password, ..Default::default() };
            write_auth(&account.endpoints, async |mut auth| auth.user_change_password(request.clone()).await).await?;
            print_line(format_args!("Changed the password of {}.", account.name));
        }
        Command::Get { name, query } => {
            let request = proto::AuthUserGetRequest { name };
            let user = read_auth(&query.endpoints, async |mut auth| auth.user_get(request.clone()).await).await?;
            query.format.print(user.get_ref(), &user.get_ref().roles)?;
        }
        Command::List(query) => {
            let request = proto::AuthUserListRequest {};
            let all = read_auth(&query.endpoints, async |mut auth| auth.user_list(request).await).await?;
            query.format.print(all.get_ref(), &all.get_ref().users)?;
        }
        Command::Delete { name, endpoints } => {
            let request = proto::AuthUserDeleteRequest { name };
            write_auth(&endpoints, async |mut auth| auth.user_delete(request.clone()).await).await?;
            print_line(format_args!("Deleted the user {}.", request.name));
        }
        Command::GrantRole(UserAndRole { name, role, endpoints }) => {
            let request = proto::AuthUserGrantRoleRequest { user: name, role };
            write_auth(&endpoints, async |mut auth| auth.user_grant_role(request.clone()).await).await?;
            print_line(format_args!("Gave {} the role {}.", request.user, request.role));
        }
        Command::RevokeRole(UserAndRole { name, role, endpoints }) => {
            let request = proto::AuthUserRevokeRoleRequest { name, role };
            write_auth(&endpoints, async |mut auth| auth.user_revoke_role(request.clone()).await).await?;
            print_line(format_args!("Removed the role {} from {}.", request.role, request.name));
        }
    }
    Ok(())
}
