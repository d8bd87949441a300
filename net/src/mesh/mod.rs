pub(crate) mod dial;
pub(crate) mod duplicates;
pub(crate) mod handshake;
pub(crate) mod lookup;
pub(crate) mod network;
pub(crate) mod options;
pub(crate) mod slot;
