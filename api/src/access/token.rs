//! The format of auth tokens. A token carries all that is needed to check it, and is signed with the cluster's token
//! key, so every member accepts it without having seen it before.
//!
//! A token is the base64url encoding of these fields. Numbers take eight bytes, little-endian.
//!
//! 1. The format: one byte, which is 1 or 2.
//! 2. The user's *stamp*: the auth revision at which the user's password or the token key was last set. A change of
//!    either gives a new stamp, and so invalidates the user's older tokens.
//! 3. The expiry time: see [`Expiry`].
//! 4. In format 2 only, the epoch of the cluster's [`net::TokenClock`], and a random number.
//! 5. The user's name.
//! 6. The HMAC-SHA-256 of the fields above.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use kv::{Auth, Denial, Name, Principal, TokenKey};
use subtle::ConstantTimeEq;

/// The format byte of a token that expires by the wall clock.
const BY_WALL_CLOCK: u8 = 1;
/// The format byte of a token that expires by the token clock, which all members of the cluster share.
const BY_TOKEN_CLOCK: u8 = 2;
const MAC_BYTES: usize = 32;

pub(crate) type Mac = [u8; MAC_BYTES];

/// The time at which a token expires, unless a member renews it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Expiry {
    /// Milliseconds since 1970. Releases before feature level 6 accept only this kind.
    WallClock(u64),
    /// Milliseconds on the clock that the whole cluster shares ([`net::TokenClock`]). If the cluster loses that clock's
    /// time, it starts a new `epoch`, and all tokens of earlier epochs expire.
    TokenClock { epoch: u64, time: u64 },
}

fn mac_key(key: &TokenKey) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, &key.0)
}

/// Builds and signs the text of a token.
pub(crate) fn issue(key: &TokenKey, user: &str, stamp: u64, expiry: Expiry) -> String {
    // The random number makes two tokens differ even if they have the same user and the same expiry time.
    let (format, numbers) = match expiry {
        Expiry::WallClock(expiry) => (BY_WALL_CLOCK, vec![stamp, expiry]),
        Expiry::TokenClock { epoch, time } => (BY_TOKEN_CLOCK, vec![stamp, time, epoch, rand::random()]),
    };
    let numbers = numbers.into_iter().flat_map(u64::to_le_bytes);
    let body = Vec::from_iter([format].into_iter().chain(numbers).chain(user.bytes()));
    URL_SAFE_NO_PAD.encode([&body, hmac::sign(&mac_key(key), &body).as_ref()].concat())
}

/// A token as a client sent it, which may be malformed or forged. Each connection caches its last token, so that the
/// MAC is checked only once.
pub(crate) struct Token {
    text: Box<[u8]>,
    /// The parsed fields, or `None` if the text is malformed.
    claims: Option<Claims>,
}

/// The fields of a token. They can be trusted only once the MAC has been checked.
struct Claims {
    /// The whole token, decoded from base64.
    bytes: Vec<u8>,
    user: Name,
    /// The auth revision at which the user's password or the token key had last been set when the token was issued. The
    /// token is refused once either has been set again.
    stamp: u64,
    expiry: Expiry,
    mac: Mac,
    /// Identifies the token key with which the MAC was last verified, by the auth revision at which that key was set.
    /// It is zero if the MAC has not been verified.
    signed_by: AtomicU64,
}

impl Claims {
    fn of(text: &[u8]) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        let (body, &mac) = bytes.split_last_chunk::<MAC_BYTES>()?;
        let (&format, rest) = body.split_first()?;
        let (stamp, rest) = rest.split_first_chunk()?;
        let (expiry, rest) = rest.split_first_chunk()?;
        let (stamp, expiry) = (u64::from_le_bytes(*stamp), u64::from_le_bytes(*expiry));
        let (expiry, user) = match format {
            BY_WALL_CLOCK => (Expiry::WallClock(expiry), rest),
            BY_TOKEN_CLOCK => {
                (Expiry::TokenClock { epoch: u64::from_le_bytes(*rest.first_chunk()?), time: expiry }, rest.get(16..)?)
            }
            _ => return None,
        };
        Some(Self { user: str::from_utf8(user).ok()?.into(), stamp, expiry, mac, signed_by: 0.into(), bytes })
    }
}

impl Token {
    pub fn new(text: &[u8]) -> Self {
        Self { text: text.into(), claims: Claims::of(text) }
    }

    /// Returns whether this token's text is `text`. The comparison takes constant time, because a proxy may send
    /// several clients' calls over one connection, and timing must not reveal one client's token to another.
    pub fn is(&self, text: &[u8]) -> bool {
        self.text.ct_eq(text).into()
    }

    /// Returns the MAC, which identifies the token, and the expiry time that the token claims. Neither is verified
    /// here. Returns `None` for a malformed token.
    pub fn mac_and_expiry(&self) -> Option<(&Mac, Expiry)> {
        self.claims.as_ref().map(|claims| (&claims.mac, claims.expiry))
    }

    /// Verifies the MAC and returns the token's principal. This does not check the expiry time. Nor does it check
    /// whether the user's password has changed since the token was issued; [`Auth::rights`] does that.
    pub fn principal(&self, auth: &Auth) -> Result<Principal, Denial> {
        let (claims, (key, number)) = self.claims.as_ref().zip(auth.token_key()).ok_or(Denial::InvalidToken)?;
        if number == 0 || claims.signed_by.load(Relaxed) != number {
            let (body, mac) = claims.bytes.split_at(claims.bytes.len() - MAC_BYTES);
            hmac::verify(&mac_key(key), body, mac).map_err(|_| Denial::InvalidToken)?;
            claims.signed_by.store(number, Relaxed);
        }
        Ok(Principal::Token { user: claims.user.clone(), stamp: claims.stamp })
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
        let store = enabled();
        let principal = |bytes: &[u8]| Token::new(URL_SAFE_NO_PAD.encode(bytes).as_bytes()).principal(store.auth());
        for expiry in [Expiry::WallClock(5), Expiry::TokenClock { epoch: 1, time: 5 }] {
            let bytes = URL_SAFE_NO_PAD.decode(issue(&KEY, "alice", 9, expiry)).unwrap();
            assert_eq!(principal(&bytes), Ok(Principal::Token { user: "alice".into(), stamp: 9 }));
            for bit in 0..8 * bytes.len() {
                let mut changed = bytes.clone();
                changed[bit / 8] ^= 1 << (bit % 8);
                assert_eq!(
                    [principal(&changed), principal(&bytes[..bit / 8])],
                    [const { Err(Denial::InvalidToken) }; 2]
                );
            }
        }
    }

    #[test]
    fn a_token_that_was_checked_under_one_key_is_checked_again_under_the_next() {
        let (mut store, token) = (enabled(), Token::new(issue(&KEY, ROOT, 3, Expiry::WallClock(0)).as_bytes()));
        assert!(token.principal(store.auth()).is_ok());
        let replace = Command::Auth(AuthChange::ReplaceKey(Secret([8; 32])));
        store.apply(&replace.encode_by(&Principal::Member)).unwrap().result.unwrap();
        assert_eq!(token.principal(store.auth()), Err(Denial::InvalidToken));
    }
}
