//! Spreads a checkpoint out while there is time for that. A sync of the log waits behind whatever else the disk is
//! writing, so a checkpoint in large bursts would multiply the latency of the puts that arrive meanwhile.

use std::sync::Arc;
use std::time::Duration;

use storage::Pace;

use crate::shared::state::Shared;

/// A gentle checkpoint syncs after each step of this size, and pauses between the steps. It then writes about 50 MB/s.
const STEP_BYTES: u64 = 256 << 10;
const PAUSE: Duration = Duration::from_millis(4);
/// A checkpoint is gentle only if the previous one ended at least this long ago. Otherwise the clients write too fast.
const CALM_SPAN: Duration = Duration::from_secs(1);

/// Returns the pace for a checkpoint that begins after the saver was `idle` for that long. The checkpoint speeds up once
/// half of `usual_bytes` has arrived for the next one.
pub fn for_checkpoint(idle: Duration, usual_bytes: u64, shared: Arc<Shared>) -> Pace {
    let (mut is_gentle, mut written) = (idle >= CALM_SPAN, 0);
    Box::new(move |bytes| {
        written += bytes;
        if !is_gentle || written < STEP_BYTES {
            return false;
        }
        (written, is_gentle) = (0, shared.store().unsaved_bytes().0 < usual_bytes / 2);
        std::thread::sleep(PAUSE);
        true
    })
}
