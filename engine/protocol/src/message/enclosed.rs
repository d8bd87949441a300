//! A message that travels inside another, through a member that may be of an older release.

use std::sync::Arc;

use serde::de::DeserializeSeed;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_transcode::transcode;

use super::Message;
use crate::unknown::CopyInto;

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
