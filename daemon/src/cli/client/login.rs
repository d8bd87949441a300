//! The `--user` flag: logs in once, and again whenever a member rejects the token as stale.

use std::cell::{OnceCell, RefCell};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use api::client::{Channel, Code, Status, Token};
use api::proto::{AuthClient, AuthenticateRequest};
use tokio::sync::Mutex;

use super::passwords::Password;

const NOT_ENABLED: &str = "etcdserver: authentication is not enabled";
const NO_USER: &str = "etcdserver: user name is empty";
const WRONG_PASSWORD: &str = "etcdserver: authentication failed, invalid user ID or password";
const STALE_TOKEN: [&str; 2] = ["etcdserver: invalid auth token", "etcdserver: revision of auth store is old"];

/// How long a call waits for a concurrent call's login, in order to reuse that token. After this time the call logs in
/// by itself, because the member that the other call went to may be hanging.
const SHARED_LOGIN_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Args)]
pub struct Login {
    /// Log in as this user, with the password from --password-file, EPIRAFT_PASSWORD or a prompt
    #[arg(long, env = "EPIRAFT_USER", hide_env_values = true, value_name = "NAME")]
    user: Option<String>,
    /// A file that holds the user's password
    #[arg(long, value_name = "FILE", requires = "user")]
    password_file: Option<PathBuf>,
    #[arg(skip)]
    password: OnceCell<Password>,
    /// The token from the last login. It is the empty default token if authentication was off at the time.
    #[arg(skip)]
    token: RefCell<Option<Token>>,
    #[arg(skip)]
    logging_in: Mutex<()>,
}

impl Login {
    fn user(&self) -> Option<&str> {
        self.user.as_deref().filter(|name| !name.is_empty())
    }

    /// Reads the password, unless it has been read already. This may prompt the user, so call it before starting a
    /// timeout.
    pub fn prepare(&self) -> Result<()> {
        if let (Some(user), None) = (self.user(), self.password.get()) {
            ensure!(!user.contains(':'), "--user takes only a name; give --password-file, or set EPIRAFT_PASSWORD");
            let password = Password::of(user, self.password_file.as_deref())?;
            self.password.get_or_init(|| password);
        }
        Ok(())
    }

    /// Returns the token to send with a call. If no token is cached, this logs in over `channel`.
    pub async fn token(&self, channel: &Channel) -> Result<Token, Status> {
        let (Some(user), Some(password)) = (self.user(), self.password.get()) else { return Ok(Token::default()) };
        let held = || self.token.borrow().clone();
        let _turn = match held() {
            Some(token) => return Ok(token),
            None => tokio::time::timeout(SHARED_LOGIN_TIMEOUT, self.logging_in.lock()).await,
        };
        if let Some(token) = held() {
            return Ok(token);
        }
        let request = AuthenticateRequest { name: user.to_owned(), password: password.reveal().to_owned() };
        let token = match AuthClient::new(channel.clone()).authenticate(request).await {
            Ok(response) => Token::new(&response.get_ref().token)?,
            Err(status) if status.message() == NOT_ENABLED || status.code() == Code::Unimplemented => Token::default(),
            Err(status) => return Err(status),
        };
        self.token.replace(Some(token.clone()));
        Ok(token)
    }

    /// Returns whether logging in again may fix the error `refusal`. If so, the token that was `sent` is dropped from
    /// the cache.
    pub fn discard_if_stale(&self, sent: &Token, refusal: &Status) -> bool {
        let wants_user = refusal.message() == NO_USER || refusal.code() == Code::PermissionDenied;
        let was_turned_on = wants_user && *sent == Token::default();
        let is_stale = self.user().is_some() && (was_turned_on || STALE_TOKEN.contains(&refusal.message()));
        if is_stale {
            self.token.borrow_mut().take_if(|held| held == sent);
        }
        is_stale
    }

    /// Returns advice for the user if `refusal` is an authentication or permission error.
    pub fn hint(&self, refusal: &Status) -> Option<String> {
        let who = self.user().map_or("the certificate's user".to_owned(), |user| format!("`{user}`"));
        match refusal.message() {
            NO_USER => Some("Authentication is on. Log in with --user NAME, or set EPIRAFT_USER.".to_owned()),
            WRONG_PASSWORD => Some(format!("Check that {who} exists, and has this password.")),
            _ if refusal.code() == Code::PermissionDenied => Some(format!(
                "No role of {who} allows this. Log in as another user with --user, or see `epiraft role \
                 grant-permission`."
            )),
            _ => None,
        }
    }
}
