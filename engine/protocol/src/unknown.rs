//! Keeps the fields that a later release has written and this release cannot read. They are stored as MessagePack, and
//! passed on unchanged.

use std::sync::Arc;

use serde::Deserializer;
use serde::de::{DeserializeSeed, SeqAccess};
use serde::ser::SerializeTuple;
use serde_transcode::{Transcoder, transcode};

/// The trailing fields of a [`record!`] struct that this release does not know.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Unknown(Option<Arc<Fields>>);

#[derive(Debug, PartialEq, Eq)]
struct Fields {
    count: usize,
    encoded: Vec<u8>,
}

/// A deserializer seed that reads one value of any type, and appends its MessagePack encoding to a buffer.
pub(crate) struct CopyInto<'a>(pub &'a mut Vec<u8>);

impl<'de> DeserializeSeed<'de> for CopyInto<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        transcode(deserializer, &mut rmp_serde::Serializer::new(self.0)).map_err(serde::de::Error::custom)
    }
}

impl Unknown {
    /// The number of unknown fields.
    pub fn count(&self) -> usize {
        self.0.as_ref().map_or(0, |fields| fields.count)
    }

    /// The encoded size of the unknown fields.
    pub fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |fields| fields.encoded.len())
    }

    /// Reads and keeps all the fields that remain in a struct's array.
    pub fn read_from<'de, A: SeqAccess<'de>>(fields: &mut A) -> Result<Self, A::Error> {
        let (mut count, mut encoded) = (0, Vec::new());
        while fields.next_element_seed(CopyInto(&mut encoded))?.is_some() {
            count += 1;
        }
        Ok(Self((count > 0).then(|| Arc::new(Fields { count, encoded }))))
    }

    /// Writes the kept fields at the end of a struct's array.
    pub fn write_to<S: SerializeTuple>(&self, fields: &mut S) -> Result<(), S::Error> {
        let Some(kept) = &self.0 else { return Ok(()) };
        let mut values = rmp_serde::Deserializer::from_read_ref(&kept.encoded);
        (0..kept.count).try_for_each(|_| fields.serialize_element(&Transcoder::new(&mut values)))
    }
}
