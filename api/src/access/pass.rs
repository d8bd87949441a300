//! What a call has shown of who makes it.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use hyper::HeaderMap;
use kv::{Auth, Denial, Name, Principal, Rights};
use parking_lot::Mutex;

use super::lifetimes::{ConnectionId, Lifetimes};
use super::token::Token;

/// gRPC's name, and those that etcd's JSON gateway takes.
const TOKEN_HEADERS: [&str; 3] = ["token", "authorization", "grpc-metadata-token"];

/// It is checked anew against each state of auth that the call meets, as that may change while the call runs.
#[derive(Clone)]
pub(crate) struct Pass {
    pub client: SocketAddr,
    pub connection: ConnectionId,
    token: Option<Arc<Token>>,
    /// As of the start of the call, so a stream outlives its token. It is empty while this member cannot tell.
    is_expired: OnceLock<bool>,
    common_name: Option<Name>,
}

/// The token that a connection sent last.
#[derive(Default)]
pub(crate) struct LastToken {
    connection: ConnectionId,
    token: Mutex<Option<Arc<Token>>>,
}

impl LastToken {
    fn replace(&self, text: &[u8]) -> Arc<Token> {
        let mut last = self.token.lock();
        last.take_if(|last| !last.is(text));
        last.get_or_insert_with(|| Arc::new(Token::new(text))).clone()
    }
}

impl Pass {
    pub fn new(
        client: SocketAddr,
        common_name: Option<Name>,
        headers: &HeaderMap,
        last: &LastToken,
        lifetimes: &Lifetimes,
    ) -> Self {
        let text = TOKEN_HEADERS.iter().find_map(|&name| headers.get(name).filter(|value| !value.is_empty()));
        let token = text.map(|text| last.replace(text.as_bytes().strip_prefix(b"Bearer ").unwrap_or(text.as_bytes())));
        let pass = Self { client, connection: last.connection, token, is_expired: OnceLock::new(), common_name };
        pass.decide_expiry(lifetimes);
        pass
    }

    /// Decides whether the token has expired, unless that is decided already. Returns false if it cannot be told yet.
    pub fn decide_expiry(&self, lifetimes: &Lifetimes) -> bool {
        self.is_expired.get().is_some() || {
            let verdict = self.token.as_ref().map_or(Some(false), |token| lifetimes.has_expired(token));
            verdict.map(|is_expired| self.is_expired.set(is_expired)).is_some()
        }
    }

    pub fn is_expired(&self) -> bool {
        self.is_expired.get() == Some(&true)
    }

    pub fn ignoring_expiry(self) -> Self {
        Self { is_expired: false.into(), ..self }
    }

    /// Call it only once [`Self::principal`] has taken the token.
    pub fn renew(&self, lifetimes: &Lifetimes) {
        if let Some(token) = &self.token {
            lifetimes.on_used(token, self.connection);
        }
    }

    /// The user to name in a log line. The name in a token counts only if its MAC is right.
    pub fn user(&self, auth: &Auth) -> Option<Name> {
        match &self.token {
            Some(token) => token.principal(auth).ok()?.user().cloned(),
            None => self.common_name.clone(),
        }
    }

    /// As in etcd, a token goes before a certificate, and both are ignored while auth is off.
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
