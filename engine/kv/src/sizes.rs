//! The two measures of a set of records.

use std::ops::{Add, Sub};

use crate::record::Record;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sizes {
    /// The bytes that count against the quota, which include the values.
    pub bytes: u64,
    /// The memory that the records take in the index.
    pub index: u64,
}

impl Sizes {
    pub fn of(record: &Record) -> Self {
        Self { bytes: record.size(), index: record.index_size() }
    }

    pub fn saturating_sub(self, other: Self) -> Self {
        Self { bytes: self.bytes.saturating_sub(other.bytes), index: self.index.saturating_sub(other.index) }
    }
}

impl Add for Sizes {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { bytes: self.bytes + other.bytes, index: self.index + other.index }
    }
}

impl Sub for Sizes {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { bytes: self.bytes - other.bytes, index: self.index - other.index }
    }
}
