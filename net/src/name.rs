//! The rules for a member's name.

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

pub const MAX_NAME_BYTES: usize = 63;

/// Checks a member's name, and returns it trimmed and in Unicode's composed form (NFC). The rules are strict because
/// the name is also used as a folder name, and appears in logs and certificates.
pub fn member_name(text: &str) -> Result<String, String> {
    // Editors differ in whether they write `é` as one character or two. The name must match the certificate either way.
    let name: String = text.trim().nfc().collect();
    let allowed = |letter: char| letter.is_alphanumeric() || is_combining_mark(letter) || "-_.".contains(letter);
    if name.len() <= MAX_NAME_BYTES && name.starts_with(char::is_alphanumeric) && name.chars().all(allowed) {
        return Ok(name);
    }
    Err(format!(
        "{name:?} cannot name a member: a name starts with a letter or digit, has only letters, digits, `-`, `_` \
         and `.`, and is at most {MAX_NAME_BYTES} bytes long"
    ))
}
