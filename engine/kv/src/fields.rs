//! Reads and writes the fields that encoded commands consist of.
//!
//! A byte string or list is prefixed with its length in LEB128. A number takes eight bytes, little-endian. A choice
//! among options is one byte: the option's position in a fixed list.

use std::sync::Arc;

use bytes::{Buf, Bytes};

use crate::KeyRange;

/// The first byte of every encoded command.
pub(crate) const FORMAT: u8 = 1;

/// The most bytes that an encoded length takes. At seven bits a byte, that is enough for any length below 32 GiB.
pub(crate) const MAX_LENGTH_BYTES: usize = 5;

/// Why some bytes are not a command that this version understands. A member must stop at such a command, because
/// skipping it would make its store diverge from the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Undecodable {
    #[error("the command has format {0}, and this version reads only format {FORMAT}")]
    Format(u8),
    #[error("the command has kind {kind} and flags {flags:#04x}, which this version does not know")]
    Unknown { kind: u8, flags: u8 },
    #[error("the command's fields do not add up to its length")]
    Length,
    #[error("the txn is nested too deeply, or the command has an option that this version does not know")]
    Txn,
    #[error("a user name, role name or password hash in the command is not UTF-8")]
    Text,
}

/// A buffer to which fields are appended.
pub(crate) struct Output(pub Vec<u8>);

impl Output {
    pub fn byte(&mut self, byte: u8) -> &mut Self {
        self.0.push(byte);
        self
    }

    pub fn numbers(&mut self, numbers: impl IntoIterator<Item = i64>) -> &mut Self {
        self.0.extend(numbers.into_iter().flat_map(i64::to_le_bytes));
        self
    }

    pub fn length(&mut self, mut length: usize) -> &mut Self {
        while length >= 0x80 {
            self.byte(length as u8 | 0x80);
            length >>= 7;
        }
        self.byte(length as u8)
    }

    pub fn field(&mut self, field: &[u8]) -> &mut Self {
        self.length(field.len()).0.extend_from_slice(field);
        self
    }

    pub fn keys(&mut self, keys: &KeyRange) -> &mut Self {
        self.field(&keys.start).field(&keys.end)
    }

    pub fn choice<T: PartialEq>(&mut self, choices: &[T], chosen: T) -> &mut Self {
        self.byte(choices.iter().position(|choice| *choice == chosen).expect("every choice is listed") as u8)
    }

    pub fn text(&mut self, text: &str) -> &mut Self {
        self.field(text.as_bytes())
    }
}

/// The bytes of a command that have not been decoded yet.
pub(crate) struct Input(pub Bytes);

pub(crate) type Decoded<T> = Result<T, Undecodable>;

impl Input {
    pub fn byte(&mut self) -> Decoded<u8> {
        self.0.try_get_u8().map_err(|_| Undecodable::Length)
    }

    pub fn number(&mut self) -> Decoded<i64> {
        self.0.try_get_i64_le().map_err(|_| Undecodable::Length)
    }

    /// Reads a number if `flag` is nonzero, and otherwise reads nothing.
    pub fn number_if(&mut self, flag: u8) -> Decoded<Option<i64>> {
        (flag != 0).then(|| self.number()).transpose()
    }

    /// Reads a length. It fails if the length exceeds the remaining bytes, so corrupt input cannot cause a huge
    /// allocation.
    pub fn length(&mut self) -> Decoded<usize> {
        let mut length = 0u64;
        for position in 0..MAX_LENGTH_BYTES {
            let byte = self.byte()?;
            length |= u64::from(byte & 0x7f) << (7 * position);
            if byte < 0x80 {
                return if length <= self.0.len() as u64 { Ok(length as usize) } else { Err(Undecodable::Length) };
            }
        }
        Err(Undecodable::Length)
    }

    pub fn field(&mut self) -> Decoded<Bytes> {
        self.length().map(|length| self.0.split_to(length))
    }

    pub fn list<T>(&mut self, item: impl Fn(&mut Self) -> Decoded<T>) -> Decoded<Vec<T>> {
        (0..self.length()?).map(|_| item(self)).collect()
    }

    pub fn keys(&mut self) -> Decoded<KeyRange> {
        Ok(KeyRange { start: self.field()?, end: self.field()? })
    }

    pub fn choice<T: Copy>(&mut self, choices: &[T]) -> Decoded<T> {
        choices.get(usize::from(self.byte()?)).copied().ok_or(Undecodable::Txn)
    }

    pub fn text(&mut self) -> Decoded<Arc<str>> {
        str::from_utf8(&self.field()?).map(Arc::from).map_err(|_| Undecodable::Text)
    }
}
