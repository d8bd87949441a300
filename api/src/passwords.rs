//! Password hashes. They are bcrypt's, as etcd's are, so that users can move between the two.

use std::fmt;
use std::str::FromStr;

/// etcd's default. A hash takes about 60 ms.
const COST: u32 = 10;
/// Each step doubles the time for which one login holds a thread.
const MAX_COST: u32 = 14;
/// bcrypt ignores what follows.
pub(crate) const MOST_BYTES: usize = 72;

#[derive(Clone, PartialEq, Eq)]
pub struct PasswordHash(String);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnfitPassword {
    #[error("a password has at most {MOST_BYTES} bytes")]
    TooLong,
    #[error("the hash is not bcrypt's, with a cost from 4 to {MAX_COST}")]
    NotHash,
}

impl PasswordHash {
    /// It is slow on purpose.
    pub fn of(password: &str) -> Result<Self, UnfitPassword> {
        if password.len() > MOST_BYTES {
            return Err(UnfitPassword::TooLong);
        }
        let parts = bcrypt::hash_with_salt(password, COST, rand::random()).expect("the cost is in range");
        Ok(Self(parts.format_for_version(bcrypt::Version::TwoA)))
    }

    /// One that no password matches, and that takes the usual time to find that out.
    pub(crate) fn of_nothing() -> Self {
        Self(format!("$2a${COST}${}", ".".repeat(53)))
    }

    /// It is slow on purpose.
    pub fn matches(&self, password: impl AsRef<[u8]>) -> bool {
        bcrypt::verify(password, &self.0).unwrap_or(false)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for PasswordHash {
    type Err = UnfitPassword;

    fn from_str(text: &str) -> Result<Self, UnfitPassword> {
        let text = text.trim();
        let parts = Some(text).filter(|text| text.is_ascii()).and_then(|text| text.parse::<bcrypt::HashParts>().ok());
        let fits = parts.is_some_and(|parts| (4..=MAX_COST).contains(&parts.get_cost()));
        fits.then(|| Self(text.to_owned())).ok_or(UnfitPassword::NotHash)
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
        assert_eq!(PasswordHash::of(&"x".repeat(73)), Err(UnfitPassword::TooLong));
        let with_cost = |cost| format!("$2a${cost}${}", ".".repeat(53)).parse::<PasswordHash>().is_ok();
        assert_eq!(["03", "04", "14", "15"].map(with_cost), [false, true, true, false]);
        assert_eq!("sesame".parse::<PasswordHash>(), Err(UnfitPassword::NotHash));
    }
}
