//! Sets quinn up for links between members: the UDP socket, the timers, the congestion controller and the settings.
//! This module knows nothing of members or messages.

pub(crate) mod congestion;
pub(crate) mod endpoint;
pub(crate) mod socket;
mod timer;
