//! Splits a certificate into its fields and extensions, and decodes only those that are asked for.
//!
//! `x509_cert` can only decode a whole certificate, and it limits the length of serial numbers, OIDs and path length
//! constraints. Go has no such limits, and real CAs exceed them.

use x509_cert::der::asn1::{AnyRef, BitStringRef};
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::oid::db::rfc5280;
use x509_cert::der::{self, Decode, Tag, TagNumber, Tagged};

use super::signed::Signed;

const VERSION: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber(0) };
const EXTENSIONS: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber(3) };
const KEY_CERT_SIGN: u8 = 0x04;

/// The fields of a certificate's body, each still encoded as DER.
pub(crate) struct Fields<'a> {
    pub is_version_3: bool,
    pub serial_number: AnyRef<'a>,
    pub issuer: AnyRef<'a>,
    pub validity: AnyRef<'a>,
    pub subject: AnyRef<'a>,
    pub public_key: AnyRef<'a>,
    pub extensions: Vec<Extension<'a>>,
}

pub(crate) struct Extension<'a> {
    pub id: &'a [u8],
    pub is_critical: bool,
    value: &'a [u8],
}

pub(crate) struct BasicConstraints {
    pub is_ca: bool,
    pub max_intermediates: Option<usize>,
}

fn malformed() -> der::Error {
    Tag::Sequence.value_error().into()
}

impl<'a> Fields<'a> {
    pub fn parse(der: &'a [u8]) -> der::Result<Self> {
        let all: Vec<AnyRef<'a>> = Signed::parse(der)?.body.decode_as()?;
        let (version, rest) = match &all[..] {
            [first, rest @ ..] if first.tag() == VERSION => (u8::from_der(first.value())?, rest),
            rest => (0, rest),
        };
        let &[serial_number, _, issuer, validity, subject, public_key, ref optional @ ..] = rest else {
            return Err(malformed());
        };
        serial_number.tag().assert_eq(Tag::Integer)?;
        validity.tag().assert_eq(Tag::Sequence)?;
        let listed = optional.iter().find(|field| field.tag() == EXTENSIONS);
        let listed = listed.map(|field| Vec::<Vec<AnyRef<'a>>>::from_der(field.value())).transpose()?;
        let extension = |parts: Vec<AnyRef<'a>>| match parts[..] {
            [id, value] => Ok(Extension { id: id.value(), is_critical: false, value: value.value() }),
            [id, flag, value] => Ok(Extension { id: id.value(), is_critical: flag.decode_as()?, value: value.value() }),
            _ => Err(malformed()),
        };
        let extensions = listed.into_iter().flatten().map(extension).collect::<der::Result<_>>()?;
        Ok(Self { is_version_3: version == 2, serial_number, issuer, validity, subject, public_key, extensions })
    }

    /// The value of the extension `id`, if the certificate has it. An extension that appears twice is an error.
    fn extension(&self, id: ObjectIdentifier) -> der::Result<Option<&'a [u8]>> {
        let mut found = self.extensions.iter().filter(|extension| extension.id == id.as_bytes());
        match (found.next(), found.next()) {
            (first, None) => Ok(first.map(|extension| extension.value)),
            _ => Err(malformed()),
        }
    }

    /// The items of an extension that is a sequence, or `None` if the certificate lacks it.
    pub fn items(&self, id: ObjectIdentifier) -> der::Result<Option<Vec<AnyRef<'a>>>> {
        self.extension(id)?.map(Vec::from_der).transpose()
    }

    pub fn basic_constraints(&self) -> der::Result<Option<BasicConstraints>> {
        let Some(items) = self.items(rfc5280::ID_CE_BASIC_CONSTRAINTS)? else { return Ok(None) };
        let item = |tag| items.iter().find(|item| item.tag() == tag);
        let is_ca = item(Tag::Boolean).map(|flag| flag.decode_as()).transpose()?.unwrap_or(false);
        let length = item(Tag::Integer).map(|number| number.decode_as::<u64>()).transpose()?;
        let max_intermediates = length.map(|length| length.try_into().unwrap_or(usize::MAX));
        Ok(Some(BasicConstraints { is_ca, max_intermediates }))
    }

    /// Whether the certificate's key usages include `keyCertSign`, or none are listed.
    pub fn may_sign_certificates(&self) -> der::Result<bool> {
        let usages = self.extension(rfc5280::ID_CE_KEY_USAGE)?.map(BitStringRef::from_der).transpose()?;
        let bytes = usages.map_or(&[][..], |usages| usages.raw_bytes());
        Ok(bytes.iter().all(|&byte| byte == 0) || bytes[0] & KEY_CERT_SIGN != 0)
    }
}
