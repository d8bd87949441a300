//! A compact set of members.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::MemberId;

/// A set of members, with one bit for each member id. Ids are never reused, so a bit means the same member in every
/// membership.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Bytes", into = "Bytes")]
pub struct Bitmap(Vec<u8>);

impl From<Bytes> for Bitmap {
    fn from(bytes: Bytes) -> Self {
        Self(bytes.into())
    }
}

impl From<Bitmap> for Bytes {
    fn from(bitmap: Bitmap) -> Self {
        bitmap.0.into()
    }
}

impl FromIterator<MemberId> for Bitmap {
    fn from_iter<I: IntoIterator<Item = MemberId>>(ids: I) -> Self {
        let mut bitmap = Self::default();
        ids.into_iter().for_each(|id| bitmap.insert(id));
        bitmap
    }
}

impl Bitmap {
    pub fn contains(&self, id: MemberId) -> bool {
        self.0.get(id.0 as usize / 8).is_some_and(|byte| byte >> (id.0 % 8) & 1 == 1)
    }

    pub fn insert(&mut self, id: MemberId) {
        let offset = id.0 as usize / 8;
        self.0.resize(self.0.len().max(offset + 1), 0);
        self.0[offset] |= 1 << (id.0 % 8);
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn insert_all(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        self.0.iter_mut().zip(&other.0).for_each(|(mine, theirs)| *mine |= theirs);
    }
}
