//! Auth.Authenticate. It writes nothing to the log.

use kv::{Auth, AuthRefusal, ROOT};
use protocol::Level;
use tonic::Status;

use super::service::Service;
use crate::access::credential::Pass;
use crate::access::passwords::{self, PasswordHash};
use crate::errors::Error;
use crate::limits;
use crate::proto::{AuthenticateRequest, AuthenticateResponse};

impl Service {
    pub async fn authenticate(
        &self,
        credential: &Pass,
        request: AuthenticateRequest,
    ) -> Result<AuthenticateResponse, Status> {
        // Only as much as can matter is held while it waits.
        let AuthenticateRequest { name, password } = request;
        let name = Some(name).filter(|name| name.len() <= limits::NAME_BYTES).unwrap_or_default();
        let password = Vec::from_iter({ password }.bytes().take(passwords::MOST_BYTES));
        let token = self.timed("Authenticate", self.log_in(credential, &name, password)).await?;
        Ok(AuthenticateResponse { header: self.header(self.revision()), token })
    }

    /// A member without a quorum goes by what it knows, so that an operator can still ask it for its status or a backup.
    /// A token for a password that has been changed meanwhile is good only at members that lag as far.
    async fn log_in(&self, credential: &Pass, name: &str, password: Vec<u8>) -> Result<String, Error> {
        let caught_up = self.freshness.shared_barrier_if_possible().await?;
        let auth = self.node.store().auth().clone();
        let (key, _) = auth.token_key().ok_or(Error::Auth(AuthRefusal::NotEnabled))?;
        let user = auth.user(name);
        let hashes = self.hashes_of(&auth, name);
        let check = move || hashes.iter().position(|hash| hash.matches(&password));
        let matched = match self.hashers.run((credential.client, user.map(|_| name)), check).await {
            Ok(matched) => matched,
            Err(error) => {
                tokio::time::sleep(limits::REFUSED_LOGIN_PAUSE).await;
                return Err(error);
            }
        };
        let (Some(user), Some(matched)) = (user, matched) else {
            self.refusal_log.on_failed_login(credential.client, user.map(|_| name));
            return caught_up.and(Err(Error::LoginFailed));
        };
        if matched > 0 {
            tracing::warn!("{} has logged in as root with the password of `recovery_hash`", credential.client.ip());
        }
        let by_token_clock = self.node.members().level() >= Level::SIXTH;
        Ok(self.lifetimes.issue(key, (name, auth.stamp(user)), credential.connection, by_token_clock))
    }

    /// The user's own hash comes first. There always is one, so that the time taken does not tell who exists.
    fn hashes_of(&self, auth: &Auth, name: &str) -> Vec<PasswordHash> {
        let own = auth.user(name).and_then(|user| user.hash.as_ref()?.0.parse().ok());
        let recovery = self.logins.recovery_hash.clone().filter(|_| name == ROOT);
        [own.unwrap_or_else(PasswordHash::of_nothing)].into_iter().chain(recovery).collect()
    }
}
