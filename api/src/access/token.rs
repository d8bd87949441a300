//! Tokens. One carries all that is needed to check it, under a MAC by the cluster's key, so no member stores any.
//!
//! Its text is the base64url of a format byte, the user's stamp, the expiry in milliseconds since 1970, the user's name,
//! and the HMAC-SHA-256 of those. Numbers are eight bytes, little-endian.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use kv::{Auth, Author, Denial, Name, TokenKey};
use subtle::ConstantTimeEq;

const FORMAT: u8 = 1;
const MAC_BYTES: usize = 32;

fn milliseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |span| span.as_millis() as u64)
}

fn mac_key(key: &TokenKey) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, &key.0)
}

pub(crate) fn issue(key: &TokenKey, user: &str, stamp: u64, expires: SystemTime) -> String {
    let body = [&[FORMAT][..], &stamp.to_le_bytes(), &milliseconds(expires).to_le_bytes(), user.as_bytes()].concat();
    URL_SAFE_NO_PAD.encode([&body, hmac::sign(&mac_key(key), &body).as_ref()].concat())
}

/// What a client has sent as a token. A connection keeps its last one, so that the MAC is checked once.
pub(crate) struct Token {
    text: Box<[u8]>,
    /// `None` if the text has not the form of a token.
    claims: Option<Claims>,
}

struct Claims {
    bytes: Vec<u8>,
    user: Name,
    stamp: u64,
    expires: AtomicU64,
    /// The number of the key that the MAC is known to be by, or zero.
    signed_by: AtomicU64,
}

impl Claims {
    fn of(text: &[u8]) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        let (body, _) = bytes.split_last_chunk::<MAC_BYTES>()?;
        let (stamp, rest) = body.strip_prefix(&[FORMAT])?.split_first_chunk()?;
        let (expires, user) = rest.split_first_chunk()?;
        let (stamp, expires) = (u64::from_le_bytes(*stamp), u64::from_le_bytes(*expires).into());
        Some(Self { user: str::from_utf8(user).ok()?.into(), stamp, expires, signed_by: 0.into(), bytes })
    }
}

impl Token {
    pub fn new(text: &[u8]) -> Self {
        Self { text: text.into(), claims: Claims::of(text) }
    }

    /// A proxy may put the calls of several clients on one connection, so the time taken must tell nothing.
    pub fn is(&self, text: &[u8]) -> bool {
        self.text.ct_eq(text).into()
    }

    /// Notes a use, and returns whether the token had expired. If not, it lasts for at least `extension` more.
    pub fn on_used(&self, now: SystemTime, extension: Option<Duration>) -> bool {
        let Some(Claims { expires, .. }) = &self.claims else { return false };
        let is_expired = expires.load(Relaxed) <= milliseconds(now);
        if let Some(extension) = extension.filter(|_| !is_expired) {
            expires.fetch_max(milliseconds(now + extension), Relaxed);
        }
        is_expired
    }

    /// Checks the MAC. The stamp is checked with the user's rights.
    pub fn author(&self, auth: &Auth) -> Result<Author, Denial> {
        let (claims, (key, number)) = self.claims.as_ref().zip(auth.token_key()).ok_or(Denial::InvalidToken)?;
        if number == 0 || claims.signed_by.load(Relaxed) != number {
            let (body, mac) = claims.bytes.split_at(claims.bytes.len() - MAC_BYTES);
            hmac::verify(&mac_key(key), body, mac).map_err(|_| Denial::InvalidToken)?;
            claims.signed_by.store(number, Relaxed);
        }
        Ok(Author::Token { user: claims.user.clone(), stamp: claims.stamp })
    }
}

#[cfg(test)]
mod tests {
    use kv::{AuthChange, Command, ROOT, Secret, Store};

    use super::*;

    const KEY: TokenKey = Secret([7; 32]);

    fn enabled() -> Store {
        let mut store = Store::default();
        let grant = AuthChange::GrantRole { user: ROOT.into(), role: ROOT.into() };
        for change in [AuthChange::AddUser { user: ROOT.into(), hash: None }, grant, AuthChange::Enable(KEY)] {
            store.apply(&Command::Auth(change).encode()).unwrap().result.unwrap();
        }
        store
    }

    #[test]
    fn a_token_with_any_bit_changed_or_any_end_cut_off_is_refused() {
        let (store, text) = (enabled(), issue(&KEY, "alice", 9, UNIX_EPOCH));
        let author = |bytes: &[u8]| Token::new(URL_SAFE_NO_PAD.encode(bytes).as_bytes()).author(store.auth());
        let bytes = URL_SAFE_NO_PAD.decode(text).unwrap();
        assert_eq!(author(&bytes), Ok(Author::Token { user: "alice".into(), stamp: 9 }));
        for bit in 0..8 * bytes.len() {
            let mut changed = bytes.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert_eq!([author(&changed), author(&bytes[..bit / 8])], [const { Err(Denial::InvalidToken) }; 2]);
        }
    }

    #[test]
    fn a_token_that_was_checked_under_one_key_is_checked_again_under_the_next() {
        let (mut store, token) = (enabled(), Token::new(issue(&KEY, ROOT, 3, UNIX_EPOCH).as_bytes()));
        assert!(token.author(store.auth()).is_ok());
        let replace = Command::Auth(AuthChange::ReplaceKey(Secret([8; 32])));
        store.apply(&replace.encode_by(&Author::Member)).unwrap().result.unwrap();
        assert_eq!(token.author(store.auth()), Err(Denial::InvalidToken));
    }

    #[test]
    fn only_a_token_that_has_not_expired_is_extended() {
        let at = |seconds| UNIX_EPOCH + Duration::from_secs(seconds);
        let expired = |extension: Option<u64>| {
            let token = Token::new(issue(&KEY, ROOT, 3, at(10)).as_bytes());
            [9, 12, 30, 31].map(|now| token.on_used(at(now), extension.map(Duration::from_secs)))
        };
        assert_eq!((expired(None), expired(Some(10))), ([false, true, true, true], [false, false, true, true]));
    }
}
