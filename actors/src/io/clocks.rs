//! Keeps the [token clock](net::TokenClock) across restarts, and compares this member's clocks with those of its peers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use net::{Network, TokenClock};
use protocol::MemberId;
use store::{Folder, SavedClock};

use crate::shared::state::Shared;

const INTERVAL: Duration = Duration::from_secs(1);
/// After a reboot the clock resumes from a reading that was saved this far ahead of its time, so it never goes back.
const HORIZON_MILLISECONDS: u64 = 10_000;
/// A step forward of more than this is saved without waiting for the horizon to come near.
const UNSAVED_STEP_MILLISECONDS: i64 = 20;
const TOLERATED_DIFFERENCE_SECONDS: f64 = 1.0;
const WARNING_INTERVAL: Duration = Duration::from_secs(600);

/// Call it on the thread that runs the links, before that thread first yields.
pub fn start(saved: Option<SavedClock>, folder: Folder, network: &Network, shared: &Arc<Shared>) {
    let (clock, boot) = (network.token_clock().clone(), boot_id());
    if let Some(saved) = saved {
        restore(&clock, saved, boot);
    }
    tokio::spawn(keep_saved(clock, boot, folder, shared.clone()));
    tokio::spawn(compare_with_peers(network.clone(), shared.clone()));
}

/// The first half of the random id that Linux draws at each boot, or zero.
fn boot_id() -> u64 {
    let text = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().replace('-', "");
    text.get(..16).and_then(|digits| u64::from_str_radix(digits, 16).ok()).unwrap_or(0)
}

/// Within one boot the time for which the member was down counts. Across a reboot only its peers can tell that time.
fn restore(clock: &TokenClock, saved: SavedClock, boot: u64) {
    if boot != 0 && boot == saved.boot {
        clock.resume(saved.offset);
        // A container or a copy of a machine can have the same boot id and an earlier time since boot.
        if clock.now() >= saved.horizon.saturating_sub(HORIZON_MILLISECONDS + UNSAVED_STEP_MILLISECONDS as u64) {
            if saved.is_confirmed {
                clock.confirm();
            }
            return;
        }
    }
    clock.advance_to(saved.horizon);
}

/// There are tokens only while auth is on, so only then is the file written.
async fn keep_saved(clock: Arc<TokenClock>, boot: u64, mut folder: Folder, shared: Arc<Shared>) {
    let (mut auth_changes, mut last, mut has_warned) = (shared.auth_revision.subscribe(), None::<SavedClock>, false);
    let mut is_auth_on = false;
    loop {
        let (now, offset, is_confirmed) = (clock.now(), clock.offset(), clock.is_confirmed());
        let is_due = last.is_none_or(|last| {
            now + HORIZON_MILLISECONDS / 2 >= last.horizon
                || offset - last.offset > UNSAVED_STEP_MILLISECONDS
                || is_confirmed != last.is_confirmed
        });
        let (saved, state) =
            (SavedClock { boot, offset, horizon: now + HORIZON_MILLISECONDS, is_confirmed }, shared.clone());
        if is_due {
            // This thread runs consensus, so it waits neither for the disk nor for the store's lock.
            let saving = tokio::task::spawn_blocking(move || {
                let is_auth_on = state.store().auth().is_enabled();
                (is_auth_on.then(|| saved.write(&mut folder, last.is_none())), folder)
            });
            let Ok((outcome, returned)) = saving.await else { return };
            (folder, is_auth_on) = (returned, outcome.is_some());
            match outcome {
                Some(Ok(())) => (last, has_warned) = (Some(saved), false),
                Some(Err(error)) => {
                    last = None;
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::warn!("cannot save the token clock, and will keep trying: {error}");
                    }
                }
                None => last = None,
            }
        }
        tokio::select! {
            _ = auth_changes.changed() => {}
            () = tokio::time::sleep(INTERVAL), if is_auth_on => {}
        }
    }
}

/// Asks one peer in each interval, so the cost does not grow with the size of the cluster.
async fn compare_with_peers(network: Network, shared: Arc<Shared>) {
    let gauges = &shared.metrics.peer_clock_offset;
    // For each peer that has a series, its name, and when it was last warned of if its clock differs.
    let mut measured = BTreeMap::<MemberId, (String, Option<Instant>)>::new();
    for turn in usize::from(shared.me().0).. {
        tokio::time::sleep(INTERVAL).await;
        let members = shared.membership.lock().clone();
        let is_linked = |id| shared.directory.lock().is_linked(id);
        let peers = Vec::from_iter(members.members().iter().filter(|member| is_linked(member.id)));
        measured.retain(|id, (name, _)| {
            let stays = peers.iter().any(|peer| peer.id == *id);
            if !stays {
                // It fails only if there is no such series.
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
                "the clock of {name} is {:.1} s {side} this member's; check the time service on both machines, because \
                 certificates are judged by these clocks",
                seconds.abs()
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: u64 = 86_400_000;

    #[test]
    fn a_restored_clock_never_goes_back_and_is_confirmed_only_within_one_boot() {
        let before = TokenClock::default();
        before.advance_to(DAY);
        let horizon = before.now() + HORIZON_MILLISECONDS;
        let saved = SavedClock { boot: 7, offset: before.offset(), horizon, is_confirmed: true };
        let shifted = SavedClock { offset: saved.offset - 3_600_000, ..saved };
        let unknown = SavedClock { boot: 0, ..saved };
        for (saved, boot, is_same_boot) in
            [(saved, 7, true), (saved, 8, false), (shifted, 7, false), (unknown, 0, false)]
        {
            let clock = TokenClock::default();
            restore(&clock, saved, boot);
            assert_eq!(clock.is_confirmed(), is_same_boot);
            assert!(if is_same_boot { clock.offset().abs_diff(saved.offset) < 1000 } else { clock.now() >= horizon });
        }
    }
}
