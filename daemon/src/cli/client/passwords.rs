//! Reads passwords from a file, the environment, standard input or a prompt. No flag takes a password, because every
//! user of the machine can see a command line.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::{env, fmt};

use anyhow::{Context, Result, anyhow, ensure};

pub const VARIABLE: &str = "EPIRAFT_PASSWORD";
/// The most bytes that are read as a password. No valid password is this long; the limit keeps a large file that was
/// named by mistake from being read into memory.
const MAX_BYTES: u64 = 4096;

/// A password. Its `Debug` output hides the text.
pub struct Password(String);

#[derive(Debug, clap::Args)]
pub struct NewPassword {
    /// Read the new password from this file, instead of from standard input or a prompt
    #[arg(long, value_name = "FILE")]
    new_password_file: Option<PathBuf>,
}

impl Password {
    /// Reads the password with which `user` logs in: from `file` if given, else from the environment, else from a
    /// prompt.
    pub fn of(user: &str, file: Option<&Path>) -> Result<Self> {
        if let Some(file) = file {
            return Self::from_file(file);
        }
        if let Some(text) = env::var_os(VARIABLE).filter(|text| !text.is_empty()) {
            return Self::new(text.into_string().map_err(|_| anyhow!("{VARIABLE} is not UTF-8"))?);
        }
        ensure!(
            io::stdin().is_terminal() || io::stderr().is_terminal(),
            "there is no terminal to ask for the password of `{user}`; give --password-file, or set {VARIABLE}"
        );
        Self::prompt(&format!("Password of {user}: "))
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }

    fn new(text: String) -> Result<Self> {
        ensure!(!text.is_empty(), "the password is empty");
        Ok(Self(text))
    }

    fn prompt(question: &str) -> Result<Self> {
        Self::new(rpassword::prompt_password(question).context("cannot ask for a password at the terminal")?)
    }

    fn from_file(path: &Path) -> Result<Self> {
        let password = File::open(path).map_err(Into::into).and_then(Self::read);
        password.with_context(|| format!("cannot read a password from {}", path.display()))
    }

    /// Reads a password of one line. The line ending, and a byte-order mark that some editors add, are removed.
    fn read(source: impl Read) -> Result<Self> {
        let text = io::read_to_string(source.take(MAX_BYTES + 1))?;
        ensure!(text.len() as u64 <= MAX_BYTES, "the text is too long for a password");
        let mut lines = text.trim_start_matches('\u{feff}').lines();
        let first = lines.next().unwrap_or_default();
        ensure!(lines.all(str::is_empty), "the text has more than one line");
        Self::new(first.to_owned())
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Password(..)")
    }
}

impl NewPassword {
    pub fn read(&self, user: &str) -> Result<Password> {
        if let Some(file) = &self.new_password_file {
            return Password::from_file(file);
        }
        if !io::stdin().is_terminal() {
            return Password::read(io::stdin()).context("cannot read the new password from standard input");
        }
        let password = Password::prompt(&format!("New password of {user}: "))?;
        ensure!(Password::prompt("Once more: ")?.0 == password.0, "the two passwords differ");
        Ok(password)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_one_line_with_its_spaces_and_is_never_shown() {
        let read = |text: &str| Password::read(text.as_bytes());
        for text in [" open sesame ", " open sesame \n", " open sesame \r\n\n", "\u{feff} open sesame \r\n"] {
            assert_eq!(read(text).unwrap().reveal(), " open sesame ");
        }
        for (text, complaint) in [("", "empty"), ("\n", "empty"), ("a\nb", "one line"), (&"x".repeat(5000), "long")] {
            assert!(read(text).unwrap_err().to_string().contains(complaint), "{text}");
        }
        assert!(!format!("{:?}", read("sesame")).contains("sesame"));
    }
}
