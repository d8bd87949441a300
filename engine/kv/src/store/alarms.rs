//! Raising and clearing alarms, and refusing the commands that an active alarm forbids.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Alarm, AlarmKind, Applied, Command, Refusal, Store};

/// Two for each member of the largest cluster.
const MAX_ALARMS: usize = 512;

impl Store {
    pub fn alarms(&self) -> impl Iterator<Item = Alarm> {
        self.alarms.iter().copied()
    }

    pub fn has_alarm(&self, kind: AlarmKind) -> bool {
        self.alarms().any(|alarm| alarm.kind == kind)
    }

    /// For a state that leaves its cluster, whose members the alarms are about.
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

    /// Zero without alarms, as in the releases that have none.
    pub(crate) fn alarms_hash(&self) -> u64 {
        self.alarms().map(|alarm| xxh3_64_with_seed(&[alarm.kind as u8], alarm.member)).fold(0, u64::wrapping_add)
    }
}
