//! The settings and files that `member add` copies to a new member from an existing member's config, the template.

use std::fs;
use std::path::{Path, PathBuf};

use toml::{Table, Value};

use crate::config::Config;

#[derive(Default)]
pub struct Inherited {
    pub insecure_clients: Option<bool>,
    /// The template's settings as TOML, to be appended directly after the new member's own keys in `[tls]`.
    pub text: String,
    /// The CA files and revocation lists that `text` names, with their contents, read from the template's folder.
    pub files: Vec<(PathBuf, Vec<u8>)>,
    /// Files that `text` names but that are not copied, such as keys. The operator must install them before the new
    /// member can start.
    pub lacking: Vec<String>,
}

impl Inherited {
    pub fn of(template: &Config) -> Self {
        let (mut inherited, mut tables) = (Self::default(), template.as_written());
        tables.retain(|key, value| value.is_table() && key != "listen");
        // Do not copy `recovery_hash`. It is the hash of an emergency password for root, which was meant for one
        // machine and for a short time.
        tables.get_mut("auth").and_then(Value::as_table_mut).map(|auth| auth.remove("recovery_hash"));
        if let Some(Value::Table(mut tls)) = tables.remove("tls") {
            inherited.insecure_clients = tls.get("insecure_clients").and_then(Value::as_bool);
            if let Some(list) = tls.get("crl") {
                inherited.text = format!("crl = {list}\n");
            }
            inherited.note_files(template, &tls, &["crl"]);
            for port in ["client", "metrics"].iter().filter_map(|&port| tls.get(port)?.as_table()) {
                inherited.note_files(template, port, &["ca", "crl", "cert", "key"]);
            }
            tls.retain(|_, value| value.is_table());
            tables.extend((!tls.is_empty()).then(|| ("tls".to_owned(), tls.into())));
        }
        inherited.text += &format!("\n{tables}");
        inherited
    }

    /// Adds each file that one of `keys` names in `table` either to `files`, to be copied, or to `lacking`. Only a CA
    /// file or revocation list in the same folder as the existing member's config file is copied.
    fn note_files(&mut self, template: &Config, table: &Table, keys: &[&str]) {
        for (key, name) in keys.iter().filter_map(|&key| Some((key, table.get(key)?.as_str()?))) {
            let is_shared = matches!(key, "ca" | "crl") && Path::new(name).file_name().is_some_and(|file| file == name);
            match is_shared.then(|| fs::read(template.path.with_file_name(name)).ok()).flatten() {
                Some(bytes) => self.files.push((name.into(), bytes)),
                None => self.lacking.push(name.to_owned()),
            }
        }
    }
}
