pub(crate) mod endpoint;
pub(crate) mod socket;
pub(crate) mod timer;
