//! A message that travels inside another message, through members that may run an older release.

use std::sync::Arc;

use serde::de::DeserializeSeed;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_transcode::transcode;

use super::Message;
use crate::unknown::CopyInto;

/// The message inside a [`super::Relayed`]. A member passes it on exactly as it arrived, so that fields and kinds of
/// message from a later release survive the trip.
#[derive(Clone, Debug)]
pub struct Enclosed {
    /// The decoded message, or `None` if this release cannot read it.
    message: Option<Box<Message>>,
    /// The encoding in which the message arrived, or `None` if this member has created the message.
    arrived_as: Option<Arc<[u8]>>,
}

impl Enclosed {
    pub fn new(message: Message) -> Self {
        Self { message: Some(Box::new(message)), arrived_as: None }
    }

    /// The enclosed message, or `None` if this release cannot read it.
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
