//! Keeps the [token clock](net::TokenClock), by which auth tokens expire, across restarts. Also compares this member's
//! clocks with those of its peers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use net::{ClockSetting, Network, TokenClock, milliseconds_since_boot};
use protocol::MemberId;
use storage::{Folder, SavedClock};

use crate::shared::state::Shared;

/// The pause between two comparisons of clocks, and between two attempts to save the token clock.
const INTERVAL: Duration = Duration::from_secs(1);
/// The clock by which auth tokens expire is moved forward in small steps, to keep up with peers whose clocks run
/// faster. It is saved again only when the steps add up to more than this many milliseconds.
const UNSAVED_STEP_MILLISECONDS: i64 = 20;
/// A peer whose wall clock differs from this member's by more than this many seconds causes a warning.
const TOLERATED_DIFFERENCE_SECONDS: f64 = 1.0;
const WARNING_INTERVAL: Duration = Duration::from_secs(600);

/// Restores the token clock, and starts the tasks that save it and compare clocks. Call this function on the thread
/// that runs the links, before that thread first yields, so that no handshake sees the clock before it is restored.
pub fn start(saved: Option<SavedClock>, folder: Folder, network: &Network, shared: &Arc<Shared>) {
    let (clock, boot) = (network.token_clock().clone(), boot_id());
    if let Some(saved) = saved {
        clock.advance_to(restored(saved, boot));
    }
    tokio::spawn(keep_saved(clock, boot, folder, shared.clone()));
    tokio::spawn(compare_with_peers(network.clone(), shared.clone()));
}

/// An id for the moment from which this process counts its time since boot, or zero if that is unknown. The id combines
/// the random id that Linux draws at each boot with the offsets of the time namespace, which shift the count.
fn boot_id() -> u64 {
    let text = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().replace('-', "");
    let id = text.get(..16).and_then(|digits| u64::from_str_radix(digits, 16).ok());
    let shifts = std::fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default();
    let numbers = shifts.split_whitespace().filter_map(|word| word.parse::<i64>().ok());
    id.map_or(0, |id| numbers.fold(id, |id, number| id.rotate_left(16) ^ number as u64))
}

/// The setting with which the clock for token expiry resumes. That clock is the time since boot plus an offset. If the
/// machine has not rebooted, the saved offset still holds, because the time since boot ran on while the member was
/// down. After a reboot the time is unknown, and only the clock's epoch is restored.
fn restored(saved: SavedClock, boot: u64) -> ClockSetting {
    // A copy of a virtual machine can have the same boot id as the original, and yet an earlier time since boot.
    let is_same_boot = boot != 0 && boot == saved.boot && saved.saved_at <= milliseconds_since_boot();
    ClockSetting { epoch: saved.epoch, offset: saved.offset.filter(|_| is_same_boot) }
}

/// Saves the token clock to the data folder whenever its setting changes. Tokens exist only while auth is on, so the
/// file is written only then.
async fn keep_saved(clock: Arc<TokenClock>, boot: u64, mut folder: Folder, shared: Arc<Shared>) {
    let (mut auth_changes, mut settings) = (shared.auth_revision.subscribe(), clock.setting());
    let (mut last, mut has_failed) = (None::<ClockSetting>, false);
    loop {
        let setting = *settings.borrow_and_update();
        let is_due = last.is_none_or(|last| {
            setting > ClockSetting { offset: last.offset.map(|offset| offset + UNSAVED_STEP_MILLISECONDS), ..last }
        });
        if is_due {
            let saved =
                SavedClock { boot, epoch: setting.epoch, offset: setting.offset, saved_at: milliseconds_since_boot() };
            let state = shared.clone();
            // This thread runs consensus, so it must not wait for the disk or for the store's lock.
            let saving = tokio::task::spawn_blocking(move || {
                let is_auth_on = state.store().auth().is_enabled();
                (is_auth_on.then(|| saved.write(&mut folder, last.is_none())), folder)
            });
            let Ok((outcome, returned)) = saving.await else { return };
            if let (Some(Err(error)), false) = (&outcome, has_failed) {
                tracing::warn!(
                    "cannot save the token clock, which times the expiry of auth tokens, to the data folder. This \
                     member will keep trying; check its disk: {error}"
                );
            }
            (folder, has_failed) = (returned, matches!(outcome, Some(Err(_))));
            last = matches!(outcome, Some(Ok(()))).then_some(setting);
        }
        tokio::select! {
            _ = auth_changes.changed() => {}
            _ = settings.changed() => {}
            () = tokio::time::sleep(INTERVAL), if has_failed => {}
        }
    }
}

/// Measures how far each peer's wall clock is from this member's, exports the offset, and warns if it is large. Only
/// one peer is asked in each interval, so the cost does not grow with the size of the cluster.
async fn compare_with_peers(network: Network, shared: Arc<Shared>) {
    let gauges = &shared.metrics.peer_clock_offset;
    // For each peer that has a gauge: its name, and the time of the last warning if its clock is still off.
    let mut measured = BTreeMap::<MemberId, (String, Option<Instant>)>::new();
    for turn in usize::from(shared.me().0).. {
        tokio::time::sleep(INTERVAL).await;
        let members = shared.membership.lock().clone();
        let is_linked = |id| shared.directory.lock().is_linked(id);
        let peers = Vec::from_iter(members.members().iter().filter(|member| is_linked(member.id)));
        measured.retain(|id, (name, _)| {
            let stays = peers.iter().any(|peer| peer.id == *id);
            if !stays {
                // Removing a gauge fails only if the gauge does not exist, which is harmless.
                let _ = gauges.remove_label_values(&[&*name]);
            }
            stays
        });
        let Some(peer) = turn.checked_rem(peers.len()).map(|position| peers[position]) else { continue };
        let Some(seconds) = network.compare_clocks(peer.id).await else { continue };
        let (name, warned) = measured.entry(peer.id).or_insert_with(|| (peer.name.clone(), None));
        gauges.with_label_values(&[&*name]).set(seconds);
        if seconds.abs() <= TOLERATED_DIFFERENCE_SECONDS {
            if warned.take().is_some() {
                tracing::info!("the clock of {name} agrees with this member's again");
            }
        } else if warned.is_none_or(|when| when.elapsed() >= WARNING_INTERVAL) {
            *warned = Some(Instant::now());
            let side = if seconds > 0.0 { "ahead of" } else { "behind" };
            tracing::warn!(
                "the clock of {name} is {:.1} s {side} this member's; check the time service on both machines, \
                 because each member checks the validity of certificates by its own clock",
                seconds.abs()
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_offset_is_restored_only_within_one_boot_and_the_epoch_always() {
        let saved = SavedClock { boot: 7, epoch: 3, offset: Some(-5), saved_at: milliseconds_since_boot() };
        let from_later = SavedClock { saved_at: saved.saved_at + 3_600_000, ..saved };
        let unknown = SavedClock { boot: 0, ..saved };
        for (saved, boot, offset) in [(saved, 7, Some(-5)), (saved, 8, None), (from_later, 7, None), (unknown, 0, None)]
        {
            assert_eq!(restored(saved, boot), ClockSetting { epoch: 3, offset });
        }
    }
}
