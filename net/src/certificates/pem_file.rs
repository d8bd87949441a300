//! Reads PEM files in such a way that no certificate or revocation list is silently skipped.
//!
//! Common PEM readers recognise a BEGIN marker only at the start of a line, and ignore all other text. They miss a
//! block that follows a byte-order mark, is indented, or was appended to a file with no final line break. This reader
//! finds such blocks. It rejects a file if the text between the blocks holds the remains of a certificate or a
//! revocation list.

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::{Tag, Tagged};

use super::certificate::Certificate;
use super::error::{CredentialsError, PemError};
use super::signed::Signed;

const BEGIN: &str = "-----BEGIN ";
const DASHES: &str = "-----";
const CERTIFICATE_LABELS: [&str; 3] = ["CERTIFICATE", "X509 CERTIFICATE", "X.509 CERTIFICATE"];
const LIST_LABELS: [&str; 2] = ["X509 CRL", "CRL"];
/// The label of OpenSSL's own certificate format. A file with such a block is rejected, because the block carries
/// limits on the certificate's use that epiraft would not enforce.
const TRUSTED_LABEL: &str = "TRUSTED CERTIFICATE";
/// This many base64 characters in a row are taken for encoded data. No word of prose is that long, and every full line
/// of a PEM block is longer.
const LEAST_ENCODED_RUN: usize = 48;

/// The certificates and revocation lists of a file, in their order. Text and blocks of other kinds are skipped.
#[derive(Debug, Default)]
pub(crate) struct PemFile {
    pub certificates: Vec<CertificateDer<'static>>,
    pub lists: Vec<CertificateRevocationListDer<'static>>,
}

impl PemFile {
    pub fn parse(bytes: &[u8]) -> Result<Self, PemError> {
        // Detect DER by the two nested SEQUENCE headers with which every certificate and revocation list begins. UTF-8
        // text never holds these bytes.
        if bytes.windows(5).any(|start| matches!(start, [0x30, 0x82, _, _, 0x30] | [0x30, 0x81, _, 0x30, _])) {
            return Err(PemError::Der);
        }
        let (text, mut file) = (String::from_utf8_lossy(bytes), Self::default());
        let line_at = |offset: usize| 1 + text[..offset].matches('\n').count();
        let check_text = |start: usize, end: usize| match broken_block_in(&text[start..end]) {
            Some(lines) => Err(PemError::Broken(line_at(start) + lines)),
            None => Ok(()),
        };
        let mut checked = 0;
        for block in blocks(&text) {
            check_text(checked, block.start)?;
            checked = block.end;
            let garbled = |_| PemError::Garbled(block.label.to_owned(), line_at(block.start));
            if CERTIFICATE_LABELS.contains(&block.label) {
                file.certificates.push(block.decode_as("CERTIFICATE").map_err(garbled)?);
            } else if LIST_LABELS.contains(&block.label) {
                file.lists.push(block.decode_as("X509 CRL").map_err(garbled)?);
            } else if block.label == TRUSTED_LABEL {
                return Err(PemError::Trusted(line_at(block.start)));
            } else if our_labels().any(|ours| ours == normalized_label(block.label))
                || block.holds_certificate_or_list()
            {
                return Err(PemError::Broken(line_at(block.start)));
            }
        }
        check_text(checked, text.len()).map(|()| file)
    }
}

impl Certificate {
    /// Reads every certificate in a PEM file. Fails if there is none.
    pub fn all_in(pem: &[u8]) -> Result<Vec<Self>, CredentialsError> {
        Self::all_of(pem, "certificate")
    }

    /// Reads every certificate in a PEM file of trusted CAs. It differs from [`Self::all_in`] only in the wording of
    /// its error.
    pub fn authorities_in(pem: &[u8]) -> Result<Vec<Self>, CredentialsError> {
        Self::all_of(pem, "CA certificate")
    }

    fn all_of(pem: &[u8], what: &'static str) -> Result<Vec<Self>, CredentialsError> {
        let parse = |der: &[u8]| Self::parse(der).map_err(|cause| CredentialsError::Malformed(cause.to_string()));
        certificates(pem, what)?.iter().map(|der| parse(der)).collect()
    }

    pub fn pem(&self) -> String {
        to_pem("CERTIFICATE", &self.der)
    }
}

/// The certificates of a PEM file, as DER. Fails if there is none, with an error that calls the missing item `what`.
pub(crate) fn certificates(pem: &[u8], what: &'static str) -> Result<Vec<CertificateDer<'static>>, CredentialsError> {
    Some(PemFile::parse(pem)?.certificates).filter(|all| !all.is_empty()).ok_or(CredentialsError::NotPem(what))
}

/// The first unencrypted private key in a file.
pub(crate) fn private_key(bytes: &[u8]) -> Option<PrivateKeyDer<'static>> {
    let text = String::from_utf8_lossy(bytes);
    blocks(&text).into_iter().find_map(|block| block.decode_as(block.label).ok())
}

pub(crate) fn to_pem(label: &str, der: &[u8]) -> String {
    pem::encode_config(&pem::Pem::new(label, der), pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF))
}

/// The text between a BEGIN marker and its END marker.
struct Block<'a> {
    label: &'a str,
    body: &'a str,
    /// The byte offsets of the block in the file's text, including both markers.
    start: usize,
    end: usize,
}

impl Block<'_> {
    fn decode_as<T: PemObject>(&self, label: &str) -> Result<T, rustls::pki_types::pem::Error> {
        let body: String = self.body.split_whitespace().collect();
        T::from_pem_slice(format!("{BEGIN}{label}{DASHES}\n{body}\n-----END {label}{DASHES}\n").as_bytes())
    }

    /// Whether the block's content is a certificate or a revocation list, whatever its label says. A revocation list is
    /// recognised by having a date among its top-level fields, which no other signed format has.
    fn holds_certificate_or_list(&self) -> bool {
        let Ok(der) = self.decode_as::<CertificateDer<'_>>("CERTIFICATE") else { return false };
        let fields = Signed::parse(&der).and_then(|signed| signed.body.decode_as::<Vec<AnyRef<'_>>>());
        let is_date = |field: &AnyRef<'_>| matches!(field.tag(), Tag::UtcTime | Tag::GeneralizedTime);
        fields.is_ok_and(|fields| fields.iter().any(is_date)) || Certificate::parse(&der).is_ok()
    }
}

/// Only the letters and digits of a label, in upper case.
fn normalized_label(label: &str) -> String {
    label.chars().filter(char::is_ascii_alphanumeric).map(|letter| letter.to_ascii_uppercase()).collect()
}

/// The normalized labels of all blocks that hold a certificate or a revocation list.
fn our_labels() -> impl Iterator<Item = String> {
    CERTIFICATE_LABELS.into_iter().chain(LIST_LABELS).chain([TRUSTED_LABEL]).map(normalized_label)
}

fn is_blank(letter: char) -> bool {
    letter.is_whitespace() || letter == '\u{feff}'
}

/// Finds the complete blocks that begin a line or directly follow another block. A block that is commented out with `#`
/// is not returned.
fn blocks(text: &str) -> Vec<Block<'_>> {
    let starts = Vec::from_iter(text.match_indices(BEGIN).map(|(start, _)| start).chain([text.len()]));
    let mut blocks: Vec<Block<'_>> = Vec::new();
    for pair in starts.windows(2) {
        let (start, inside) = (pair[0], &text[pair[0] + BEGIN.len()..pair[1]]);
        let before = text[blocks.last().map_or(0, |last| last.end)..start].chars().rev();
        let stands_alone = before.take_while(|letter| !matches!(letter, '\n' | '\r')).all(is_blank);
        let Some((label, rest)) = inside.split_once(DASHES).filter(|_| stands_alone) else { continue };
        if let Some((body, after)) = rest.split_once(&format!("-----END {label}{DASHES}")) {
            blocks.push(Block { label, body, start, end: pair[1] - after.len() });
        }
    }
    blocks
}

/// Searches the text between blocks for the remains of a certificate or a revocation list, and returns their line,
/// counted from 0. A comment may mention a BEGIN or END marker, so a marker counts as a broken block only if it begins
/// a line, or if the text also holds base64.
fn broken_block_in(text: &str) -> Option<usize> {
    // Removing the zero bytes makes UTF-16 text read as ASCII.
    let text = text.replace('\0', "");
    let is_base64 = |letter: char| letter.is_ascii_alphanumeric() || matches!(letter, '+' | '/');
    let has_base64 = text.split(|letter| !is_base64(letter)).any(|run| run.len() >= LEAST_ENCODED_RUN);
    let is_dash = |letter: char| matches!(letter, '-' | '\u{2010}'..='\u{2015}');
    let is_marker = |line: &str, at: usize, word: &str| {
        let (before, rest) = (&line[..at], &line[at + word.len()..]);
        let dashes = before.chars().rev().skip_while(|&one| is_blank(one)).take_while(|&one| is_dash(one)).count();
        let begins_line = dashes > 0 && before.chars().all(|one| is_blank(one) || is_dash(one));
        // Ignore BEGIN and END where they are ordinary words: at the end of a longer word, as in "BACKEND CERTIFICATE",
        // or in lower case, as in "front-end certificate" or after the dash of a list item.
        let is_prose = (!line[at..].starts_with(word) && (dashes < 2 || !has_base64))
            || before.ends_with(|letter: char| letter.is_alphabetic());
        let label = normalized_label(rest.split(is_dash).next().unwrap_or_default());
        let is_cut = begins_line && dashes >= DASHES.len() && !rest.contains(is_dash);
        let names_ours = our_labels().any(|ours| ours == label || (is_cut && ours.starts_with(&label)));
        names_ours && !is_prose && (begins_line || has_base64)
    };
    text.lines().position(|line| {
        let (upper, trimmed) = (line.to_ascii_uppercase(), line.trim_matches(is_blank));
        let mut words = ["BEGIN", "END"].into_iter().flat_map(|word| upper.match_indices(word));
        words.any(|(at, word)| is_marker(line, at, word))
            || (trimmed.len() > DASHES.len() && BEGIN.starts_with(trimmed))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block(label: &str, byte: u8) -> String {
        to_pem(label, &[byte; 200])
    }

    #[test]
    fn a_block_is_found_however_it_was_joined_to_the_one_before() {
        let (first, second, list) = (block("CERTIFICATE", 1), block("CERTIFICATE", 2), block("X509 CRL", 3));
        let whole = format!("{first}{second}{list}");
        let prose =
            "# Paste from -----BEGIN CERTIFICATE----- to -----END CERTIFICATE----- below.\n- end certificate\n-----\n";
        let others = block("EC PARAMETERS", 4) + &block("CERTIFICATE REQUEST", 5) + "-----BEGIN DH PARAMETERS-----\n";
        for text in [
            [&first, &second, &list].map(|block| block.trim_end()).concat(),
            format!("\u{feff}{first}\u{feff}{}\u{feff}{list}", second.trim_end()),
            format!("--- begin certificate ---\n{whole}--- END"),
            format!("# BACKEND CERTIFICATE {}\n{whole}", "AB".repeat(32)),
            whole.replace('\n', "\r\n"),
            whole.replace('\n', "\r"),
            whole.replace('\n', " "),
            whole.replace('\n', " \t\n    "),
            format!("{prose}{first}subject=CN = é\n{others}{}{list}the end", block("X509 CERTIFICATE", 2)),
        ] {
            let file = PemFile::parse(text.as_bytes()).unwrap_or_else(|error| panic!("{error}: {text}"));
            assert_eq!(file.certificates, [1, 2].map(|byte| CertificateDer::from(vec![byte; 200])), "{text}");
            assert_eq!(file.lists, [CertificateRevocationListDer::from(vec![3; 200])], "{text}");
        }
    }

    #[test]
    fn a_damaged_block_fails_the_file_and_the_error_gives_its_line() {
        let (first, line) = (block("CERTIFICATE", 1), block("CERTIFICATE", 1).lines().count() + 1);
        let after_first = |rest: &[u8]| PemFile::parse(&[first.as_bytes(), rest].concat()).unwrap_err();
        for label in ["CERTIFICATE", "X509 CRL"] {
            let second = block(label, 2);
            for broken in [
                second[..100].to_owned(),
                second[..100].to_owned() + "\n" + &first,
                second[1..].to_owned(),
                second.replace("-----", "\u{2014}\u{2013}"),
                second.replace("END", "FIN"),
                second.replace(label, &format!("{label} ")),
                second.replace(label, &label.to_lowercase()),
                second.replace(' ', "\u{a0}"),
                second.replace(' ', "  "),
                second.replace(' ', ""),
                second.replace("BEGIN", "begin").replace("END", "end"),
                format!("#{second}"),
                second.lines().map(|line| format!("# {line}\n")).collect(),
                second.chars().flat_map(|letter| [letter, '\0']).collect(),
            ] {
                assert_eq!(after_first(broken.as_bytes()), PemError::Broken(line), "{broken}");
            }
            assert_eq!(after_first(second.replace('\n', "\\n").as_bytes()), PemError::Garbled(label.into(), line));
        }
        assert_eq!(after_first(block(TRUSTED_LABEL, 2).as_bytes()), PemError::Trusted(line));
        assert_eq!(after_first(&[0x30, 0x82, 0x01, 0x90, 0x30, 0x82]), PemError::Der);
    }

    #[test]
    fn a_file_that_is_cut_inside_a_block_never_passes_for_a_shorter_one() {
        let first = block("CERTIFICATE", 1);
        for second in [block("CERTIFICATE", 2), block("X509 CRL", 2)] {
            for length in "-----B".len()..second.trim_end().len() {
                assert!(PemFile::parse(format!("{first}{}", &second[..length]).as_bytes()).is_err(), "{length}");
            }
        }
    }
}
