//! Password hashes. They use bcrypt, as etcd does, so that users keep their passwords when data moves between the two.

use std::fmt;
use std::str::FromStr;

/// The bcrypt cost of new hashes, which is etcd's default. One hash takes about 60 ms.
const COST: u32 = 10;
/// The highest bcrypt cost accepted in a hash that a client or the config file supplies. Each increase of the cost by
/// one doubles the time for which a login occupies a thread.
const MAX_COST: u32 = 14;
/// The maximum length of a password. bcrypt ignores any bytes after the first 72.
pub(crate) const MAX_PASSWORD_BYTES: usize = 72;

/// A bcrypt hash in its text form. `Debug` does not show it.
#[derive(Clone, PartialEq, Eq)]
pub struct PasswordHash(String);

/// Why a password or a password hash is not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidPassword {
    #[error("a password may have at most {MAX_PASSWORD_BYTES} bytes")]
    TooLong,
    #[error("the hash is not a bcrypt hash with a cost from 4 to {MAX_COST}")]
    NotHash,
}

impl PasswordHash {
    /// Hashes `password` with a random salt. This takes about 60 ms, so do not call it on a thread that serves clients.
    pub fn of(password: &str) -> Result<Self, InvalidPassword> {
        if password.len() > MAX_PASSWORD_BYTES {
            return Err(InvalidPassword::TooLong);
        }
        let parts = bcrypt::hash_with_salt(password, COST, rand::random()).expect("the cost is in range");
        Ok(Self(parts.format_for_version(bcrypt::Version::TwoA)))
    }

    /// Returns a hash that no password matches. Checking it takes as long as checking a real hash, so the duration of a
    /// login does not reveal whether the user exists.
    pub(crate) fn unmatchable() -> Self {
        Self(format!("$2a${COST}${}", ".".repeat(53)))
    }

    /// Returns whether this is a hash of `password`. This is as slow as computing the hash.
    pub fn matches(&self, password: impl AsRef<[u8]>) -> bool {
        bcrypt::verify(password, &self.0).unwrap_or(false)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for PasswordHash {
    type Err = InvalidPassword;

    fn from_str(text: &str) -> Result<Self, InvalidPassword> {
        let text = text.trim();
        let parts = Some(text).filter(|text| text.is_ascii()).and_then(|text| text.parse::<bcrypt::HashParts>().ok());
        let fits = parts.is_some_and(|parts| (4..=MAX_COST).contains(&parts.get_cost()));
        fits.then(|| Self(text.to_owned())).ok_or(InvalidPassword::NotHash)
    }
}

impl fmt::Debug for PasswordHash {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("PasswordHash(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hash_matches_only_its_password() {
        let hash: PasswordHash = PasswordHash::of("sesame").unwrap().as_str().parse().unwrap();
        assert!(hash.matches("sesame") && !hash.matches("sesam") && !hash.matches(""));
        assert!(!format!("{hash:?}").contains('$'));
    }

    #[test]
    fn overlong_passwords_and_hashes_with_a_bad_cost_or_format_are_refused() {
        assert_eq!(PasswordHash::of(&"x".repeat(73)), Err(InvalidPassword::TooLong));
        let with_cost = |cost| format!("$2a${cost}${}", ".".repeat(53)).parse::<PasswordHash>().is_ok();
        assert_eq!(["03", "04", "14", "15"].map(with_cost), [false, true, true, false]);
        assert_eq!("sesame".parse::<PasswordHash>(), Err(InvalidPassword::NotHash));
    }
}
