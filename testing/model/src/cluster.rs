//! The types that all models share. Numbers are single bytes and nothing lives on the heap, because a search copies
//! millions of states.

use std::fmt;

pub type MemberId = u8;
pub type Term = u8;
pub type Index = u8;

pub const MEMBERS: [MemberId; 3] = [0, 1, 2];

/// Every ordered pair of two different members.
pub const PAIRS: [(MemberId, MemberId); 6] = [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)];

/// An array with one value for each member, indexed by member id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Each<T>(pub [T; 3]);

impl<T> std::ops::Index<MemberId> for Each<T> {
    type Output = T;

    fn index(&self, id: MemberId) -> &T {
        &self.0[usize::from(id)]
    }
}

impl<T> std::ops::IndexMut<MemberId> for Each<T> {
    fn index_mut(&mut self, id: MemberId) -> &mut T {
        &mut self.0[usize::from(id)]
    }
}

/// A set of member ids or of terms, stored as one bit for each.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Set(u8);

impl Set {
    pub const EMPTY: Self = Self(0);
    pub const EVERYONE: Self = Self(0b111);

    pub fn of(item: u8) -> Self {
        Self(1 << item)
    }

    pub fn members_where(test: impl Fn(MemberId) -> bool) -> Self {
        Self(u8::from(test(0)) | u8::from(test(1)) << 1 | u8::from(test(2)) << 2)
    }

    pub fn contains(self, item: u8) -> bool {
        self.0 >> item & 1 == 1
    }

    pub fn insert(&mut self, item: u8) {
        self.0 |= 1 << item;
    }

    pub fn remove(&mut self, item: u8) {
        self.0 &= !(1 << item);
    }

    pub fn count(self) -> u32 {
        self.0.count_ones()
    }

    /// Returns the highest item, or zero for the empty set.
    pub fn highest(self) -> u8 {
        self.0.checked_ilog2().unwrap_or(0) as u8
    }

    pub fn includes(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub fn is_majority_of(self, voters: Self) -> bool {
        Self(self.0 & voters.0).count() * 2 > voters.count()
    }
}

impl fmt::Debug for Set {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_set().entries((0..8).filter(|&item| self.contains(item))).finish()
    }
}

/// Returns the length of the common prefix of two logs.
pub fn shared_length<T: PartialEq>(first: &[T], second: &[T]) -> usize {
    first.iter().zip(second).take_while(|(first, second)| first == second).count()
}
