//! Raising and clearing alarms, and refusing the commands that an active alarm forbids.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Alarm, AlarmKind, Applied, Command, Refusal, Store};

/// The most alarms that may be active at once: one of each kind for every member of the largest cluster.
const MAX_ALARMS: usize = 512;

impl Store {
    pub fn alarms(&self) -> impl Iterator<Item = Alarm> {
        self.alarms.iter().copied()
    }

    pub fn has_alarm(&self, kind: AlarmKind) -> bool {
        self.alarms().any(|alarm| alarm.kind == kind)
    }

    /// Returns the store with all alarms cleared. Backups use it, because alarms name members of the old cluster.
    pub fn without_alarms(self) -> Self {
        Self { alarms: Arc::default(), ..self }
    }

    pub(crate) fn set_alarm(&mut self, alarm: Alarm, is_raised: bool) -> Result<Applied, Refusal> {
        let alarms = Arc::make_mut(&mut self.alarms);
        if !is_raised {
            alarms.remove(&alarm);
        } else if alarms.len() < MAX_ALARMS || alarms.contains(&alarm) {
            alarms.insert(alarm);
        } else {
            return Err(Refusal::TooManyAlarms);
        }
        Ok(Applied::default())
    }

    pub(crate) fn check_alarms(&self, command: &Command) -> Result<(), Refusal> {
        match command {
            _ if self.alarms.is_empty() || command.is_internal() => Ok(()),
            Command::Auth(_) | Command::Alarm { .. } => Ok(()),
            _ if self.has_alarm(AlarmKind::Corrupt) => Err(Refusal::Alarm(AlarmKind::Corrupt)),
            _ if command.grows() => Err(Refusal::Alarm(AlarmKind::NoSpace)),
            _ => Ok(()),
        }
    }

    /// Returns the alarms' contribution to the store's hash. It is zero when no alarm is active, so the hash then
    /// equals that of releases without alarms.
    pub(crate) fn alarms_hash(&self) -> u64 {
        self.alarms().map(|alarm| xxh3_64_with_seed(&[alarm.kind as u8], alarm.member)).fold(0, u64::wrapping_add)
    }
}
