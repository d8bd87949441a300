//! The Auth.Authenticate call, which exchanges a password for a token. It writes nothing to the log.

use kv::{Auth, AuthRefusal, ROOT};
use protocol::Level;
use tonic::Status;

use super::service::Service;
use crate::access::credential::Credential;
use crate::errors::Error;
use crate::limits;
use crate::passwords::{self, PasswordHash};
use crate::proto::{AuthenticateRequest, AuthenticateResponse};

impl Service {
    pub async fn authenticate(
        &self,
        credential: &Credential,
        request: AuthenticateRequest,
    ) -> Result<AuthenticateResponse, Status> {
        // A login may wait in a queue, so an overlong name is dropped and the password is cut to the bytes that the
        // hash uses. That bounds the memory of a waiting login.
        let AuthenticateRequest { name, password } = request;
        let name = Some(name).filter(|name| name.len() <= limits::NAME_BYTES).unwrap_or_default();
        let password = Vec::from_iter({ password }.bytes().take(passwords::MAX_PASSWORD_BYTES));
        let token = self.timed("Authenticate", self.log_in(credential, &name, password)).await?;
        Ok(AuthenticateResponse { header: self.header(self.revision()), token })
    }

    /// Checks the password and issues a token.
    ///
    /// Without a quorum, the member uses its own copy of the users, so that an operator can still log in to get its
    /// status or a backup. If the password has been changed meanwhile, the token works only at members that have not
    /// applied that change.
    async fn log_in(&self, credential: &Credential, name: &str, password: Vec<u8>) -> Result<String, Error> {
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
            // If this member could not catch up, the password may have been changed in an entry that the member has not
            // seen. The client then gets the read barrier's error instead of "authentication failed".
            return caught_up.and(Err(Error::LoginFailed));
        };
        if matched > 0 {
            tracing::warn!(
                "the client at {} logged in as root with the recovery password that `recovery_hash` sets; once root's \
                 password has been reset, remove that setting and restart this member",
                credential.client.ip()
            );
        }
        let by_token_clock = self.node.members().level() >= Level::RELEASE_0_6;
        Ok(self.lifetimes.issue(key, (name, auth.stamp(user)), credential.connection, by_token_clock))
    }

    /// Returns the hashes that a login as `name` may match: the user's own, and then `recovery_hash` if the user is
    /// root. An unknown user gets a dummy hash, so that the duration of a login does not reveal which users exist.
    fn hashes_of(&self, auth: &Auth, name: &str) -> Vec<PasswordHash> {
        let own = auth.user(name).and_then(|user| user.hash.as_ref()?.0.parse().ok());
        let recovery = self.logins.recovery_hash.clone().filter(|_| name == ROOT);
        [own.unwrap_or_else(PasswordHash::unmatchable)].into_iter().chain(recovery).collect()
    }
}
