//! What a call has shown of who makes it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use hyper::HeaderMap;
use kv::{Auth, Author, Denial, Name, Rights};
use parking_lot::Mutex;

use super::token::Token;
use crate::limits::Logins;

/// gRPC's name, and those that etcd's JSON gateway takes.
const TOKEN_HEADERS: [&str; 3] = ["token", "authorization", "grpc-metadata-token"];

/// It is checked anew against each state of auth that the call meets, as that may change while the call runs.
#[derive(Clone)]
pub(crate) struct Pass {
    pub client: SocketAddr,
    token: Option<Arc<Token>>,
    /// As of the start of the call, so a stream outlives its token.
    is_expired: bool,
    common_name: Option<Name>,
}

/// The token that a connection sent last.
#[derive(Default)]
pub(crate) struct LastToken(Mutex<Option<Arc<Token>>>);

impl LastToken {
    fn replace(&self, text: &[u8]) -> Arc<Token> {
        let mut last = self.0.lock();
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
        logins: &Logins,
    ) -> Self {
        let text = TOKEN_HEADERS.iter().find_map(|&name| headers.get(name).filter(|value| !value.is_empty()));
        let token = text.map(|text| last.replace(text.as_bytes().strip_prefix(b"Bearer ").unwrap_or(text.as_bytes())));
        let extension = logins.extends_tokens.then_some(logins.token_lifetime);
        let is_expired = token.as_ref().is_some_and(|token| token.on_used(SystemTime::now(), extension));
        Self { client, token, is_expired, common_name }
    }

    pub fn is_expired(&self) -> bool {
        self.is_expired
    }

    pub fn ignoring_expiry(self) -> Self {
        Self { is_expired: false, ..self }
    }

    /// As in etcd, a token goes before a certificate, and both are ignored while auth is off.
    pub fn author(&self, auth: &Auth) -> Result<Author, Denial> {
        match &self.token {
            _ if !auth.is_enabled() => Ok(Author::Anonymous),
            Some(_) if self.is_expired => Err(Denial::InvalidToken),
            Some(token) => token.author(auth),
            None => Ok(self.common_name.clone().map_or(Author::Anonymous, Author::Certificate)),
        }
    }

    pub fn rights<'a>(&self, auth: &'a Auth) -> Result<Rights<'a>, Denial> {
        auth.rights(&self.author(auth)?)
    }
}
