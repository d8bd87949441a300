//! Lets a tool load a store that is larger than memory, by moving each value to a file as it arrives.

use std::io;

use crate::record::{Address, Record};

/// A place for the values of a store that is being loaded or built.
pub trait Spill {
    /// Stores a value, and returns where it can be read once loading has ended. `None` leaves the value in memory.
    fn store(&mut self, value: &[u8]) -> io::Result<Option<Address>>;
}

/// Leaves all values in memory.
pub struct InMemory;

impl Spill for InMemory {
    fn store(&mut self, _: &[u8]) -> io::Result<Option<Address>> {
        Ok(None)
    }
}

impl Record {
    pub(crate) fn spilled(self, spill: &mut dyn Spill) -> io::Result<Self> {
        if let Some(value) = self.value_in_memory().filter(|_| !self.is_inline())
            && let Some(address) = spill.store(&value)?
        {
            self.move_to(address);
        }
        Ok(self)
    }
}
