//! The credential of a call: the token or client certificate that identifies its user.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use hyper::HeaderMap;
use kv::{Auth, Denial, Name, Principal, Rights};
use parking_lot::Mutex;

use super::lifetimes::{ConnectionId, Lifetimes};
use super::token::Token;

/// The headers that may carry a token, in order of preference: the one that gRPC clients send, and the two that etcd's
/// JSON gateway accepts.
const TOKEN_HEADERS: [&str; 3] = ["token", "authorization", "grpc-metadata-token"];

/// The token and certificate name that a call presented. It stores no verdict on the user's rights: users and roles may
/// change while the call runs, so each check evaluates the credential against the auth state of that moment.
#[derive(Clone)]
pub(crate) struct Credential {
    pub client: SocketAddr,
    pub connection: ConnectionId,
    token: Option<Arc<Token>>,
    /// Whether the token had expired when the call started. This is decided only once, so an open stream survives the
    /// expiry of its token. The field stays unset while this member does not know the time on the token clock, the
    /// cluster-wide clock by which tokens expire.
    is_expired: OnceLock<bool>,
    /// The common name of the client's certificate, if it may be used as a user name.
    common_name: Option<Name>,
}

/// Caches the token that a connection sent last, so that later calls with the same token skip parsing it and checking
/// its MAC.
#[derive(Default)]
pub(crate) struct LastToken {
    connection: ConnectionId,
    token: Mutex<Option<Arc<Token>>>,
}

impl LastToken {
    /// Returns the cached token if its text is `text`. Otherwise parses `text` and caches the result.
    fn replace(&self, text: &[u8]) -> Arc<Token> {
        let mut last = self.token.lock();
        last.take_if(|last| !last.is(text));
        last.get_or_insert_with(|| Arc::new(Token::new(text))).clone()
    }
}

impl Credential {
    pub fn new(
        client: SocketAddr,
        common_name: Option<Name>,
        headers: &HeaderMap,
        last: &LastToken,
        lifetimes: &Lifetimes,
    ) -> Self {
        let text = TOKEN_HEADERS.iter().find_map(|&name| headers.get(name).filter(|value| !value.is_empty()));
        let token = text.map(|text| last.replace(text.as_bytes().strip_prefix(b"Bearer ").unwrap_or(text.as_bytes())));
        let credential = Self { client, connection: last.connection, token, is_expired: OnceLock::new(), common_name };
        credential.decide_expiry(lifetimes);
        credential
    }

    /// Decides whether the token has expired, unless that is already decided. Returns false if this member cannot
    /// decide yet, because it has not learned the time on the cluster-wide clock by which tokens expire.
    pub fn decide_expiry(&self, lifetimes: &Lifetimes) -> bool {
        self.is_expired.get().is_some() || {
            let verdict = self.token.as_ref().map_or(Some(false), |token| lifetimes.has_expired(token));
            verdict.map(|is_expired| self.is_expired.set(is_expired)).is_some()
        }
    }

    pub fn is_expired(&self) -> bool {
        self.is_expired.get() == Some(&true)
    }

    /// Returns this credential with its token treated as not expired.
    pub fn ignoring_expiry(self) -> Self {
        Self { is_expired: false.into(), ..self }
    }

    /// Records a use of the token, which may extend the token's lifetime. Call this only after [`Self::principal`] has
    /// accepted the token.
    pub fn renew(&self, lifetimes: &Lifetimes) {
        if let Some(token) = &self.token {
            lifetimes.on_used(token, self.connection);
        }
    }

    /// Returns the user's name for a log line. The name in a token is returned only if the token's MAC is valid.
    pub fn user(&self, auth: &Auth) -> Option<Name> {
        match &self.token {
            Some(token) => token.principal(auth).ok()?.user().cloned(),
            None => self.common_name.clone(),
        }
    }

    /// Returns the principal on whose behalf the call runs. As in etcd, a token takes precedence over a certificate,
    /// and both are ignored while auth is disabled.
    pub fn principal(&self, auth: &Auth) -> Result<Principal, Denial> {
        match &self.token {
            _ if !auth.is_enabled() => Ok(Principal::Anonymous),
            Some(_) if self.is_expired.get() != Some(&false) => Err(Denial::InvalidToken),
            Some(token) => token.principal(auth),
            None => Ok(self.common_name.clone().map_or(Principal::Anonymous, Principal::Certificate)),
        }
    }

    pub fn rights<'a>(&self, auth: &'a Auth) -> Result<Rights<'a>, Denial> {
        auth.rights(&self.principal(auth)?)
    }
}
