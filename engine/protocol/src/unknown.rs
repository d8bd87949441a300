//! What a later release has written and this one cannot read. It is kept as MessagePack, and passed on unchanged.

use std::sync::Arc;

use serde::de::{DeserializeSeed, SeqAccess};
use serde::ser::SerializeTuple;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_transcode::{Transcoder, transcode};

use crate::Message;

/// The trailing fields of a struct.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Unknown(Option<Arc<Fields>>);

#[derive(Debug, PartialEq, Eq)]
struct Fields {
    count: usize,
    encoded: Vec<u8>,
}

/// Reads one value of any shape, and adds its encoding to a buffer.
struct CopyInto<'a>(&'a mut Vec<u8>);

impl<'de> DeserializeSeed<'de> for CopyInto<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        transcode(deserializer, &mut rmp_serde::Serializer::new(self.0)).map_err(serde::de::Error::custom)
    }
}

impl Unknown {
    pub fn count(&self) -> usize {
        self.0.as_ref().map_or(0, |fields| fields.count)
    }

    pub fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |fields| fields.encoded.len())
    }

    pub fn read_from<'de, A: SeqAccess<'de>>(fields: &mut A) -> Result<Self, A::Error> {
        let (mut count, mut encoded) = (0, Vec::new());
        while fields.next_element_seed(CopyInto(&mut encoded))?.is_some() {
            count += 1;
        }
        Ok(Self((count > 0).then(|| Arc::new(Fields { count, encoded }))))
    }

    pub fn write_to<S: SerializeTuple>(&self, fields: &mut S) -> Result<(), S::Error> {
        let Some(kept) = &self.0 else { return Ok(()) };
        let mut values = rmp_serde::Deserializer::from_read_ref(&kept.encoded);
        (0..kept.count).try_for_each(|_| fields.serialize_element(&Transcoder::new(&mut values)))
    }
}

/// A message inside another. One that has arrived leaves as it came, whatever this release makes of it.
#[derive(Clone, Debug)]
pub struct Enclosed {
    message: Option<Box<Message>>,
    arrived_as: Option<Arc<[u8]>>,
}

impl Enclosed {
    pub fn new(message: Message) -> Self {
        Self { message: Some(Box::new(message)), arrived_as: None }
    }

    /// `None` for a message that this release cannot read.
    pub fn message(&self) -> Option<&Message> {
        self.message.as_deref()
    }
}

impl PartialEq for Enclosed {
    fn eq(&self, other: &Self) -> bool {
        self.message == other.message && (self.message.is_some() || self.arrived_as == other.arrived_as)
    }
}

impl Eq for Enclosed {}

impl Serialize for Enclosed {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.arrived_as {
            Some(encoded) => transcode(&mut rmp_serde::Deserializer::from_read_ref(&**encoded), serializer),
            None => self.message.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Enclosed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut encoded = Vec::new();
        CopyInto(&mut encoded).deserialize(deserializer)?;
        Ok(Self { message: rmp_serde::from_slice(&encoded).ok(), arrived_as: Some(encoded.into()) })
    }
}
