//! The Maintenance.Alarm call.
//!
//! An alarm that an operator raises goes through the log, so every member sees it. The NOSPACE alarm for a lack of
//! [room](super::room) does not go through the log: each member reports it for as long as it refuses puts.

use kv::{Alarm, AlarmKind, Command};
use protocol::Level;
use tonic::Status;

use super::authorization::AccessRule;
use super::service::Service;
use crate::access::credential::Credential;
use crate::errors::Error;
use crate::proto::alarm_request::AlarmAction;
use crate::proto::{AlarmMember, AlarmRequest, AlarmResponse, AlarmType};

/// Converts the store's kind of alarm to the API's.
pub(crate) fn alarm_type(kind: AlarmKind) -> AlarmType {
    match kind {
        AlarmKind::NoSpace => AlarmType::Nospace,
        AlarmKind::Corrupt => AlarmType::Corrupt,
    }
}

impl Service {
    /// Returns the alarms in this member's store, and this member's own NOSPACE alarm if it refuses puts.
    pub(super) fn alarms(&self) -> Vec<Alarm> {
        let mut alarms = Vec::from_iter(self.node.store().alarms());
        let quota_alarm = Alarm { member: self.node.status().member.0.into(), kind: AlarmKind::NoSpace };
        alarms.extend(Some(quota_alarm).filter(|quota_alarm| self.is_full() && !alarms.contains(quota_alarm)));
        alarms
    }

    /// Lists, raises or clears alarms. Any user may list them, but only root may change them.
    pub async fn alarm(&self, credential: &Credential, request: AlarmRequest) -> Result<AlarmResponse, Status> {
        let (Ok(action), Ok(wanted)) = (AlarmAction::try_from(request.action), AlarmType::try_from(request.alarm))
        else {
            return Err(self.refuse(Error::InvalidAlarm));
        };
        let rule = if action == AlarmAction::Get { AccessRule::User } else { AccessRule::Root };
        self.confirm(credential, rule).await.map_err(|error| self.refuse(error))?;
        let kind = [AlarmKind::NoSpace, AlarmKind::Corrupt].into_iter().find(|&kind| alarm_type(kind) == wanted);
        let named = kind.map(|kind| Alarm { member: request.member_id, kind });
        let alarms = match (action, named) {
            (AlarmAction::Get, _) => {
                // Health checks list the alarms, so the call is answered even if the read barrier fails for lack of a
                // quorum.
                let _ = self.freshness.shared_barrier().await;
                self.alarms().into_iter().filter(|alarm| kind.is_none_or(|kind| kind == alarm.kind)).collect()
            }
            (AlarmAction::Activate, None) => Vec::new(),
            (AlarmAction::Activate, Some(alarm)) => {
                self.require_level(Level::ALARMS)?;
                self.set_alarm(credential, alarm, true).await.map_err(|error| self.refuse(error))?;
                vec![alarm]
            }
            (AlarmAction::Deactivate, _) => self.disarm(credential, named).await.map_err(|error| self.refuse(error))?,
        };
        let describe = |alarm: Alarm| AlarmMember { member_id: alarm.member, alarm: alarm_type(alarm.kind).into() };
        Ok(AlarmResponse { header: self.header(self.revision()), alarms: alarms.into_iter().map(describe).collect() })
    }

    /// Clears the `named` alarm, and returns it if it was raised. The NOSPACE alarm for a lack of room cannot be cleared by
    /// hand, so an attempt fails with `NoSpace` while the store is full.
    async fn disarm(&self, credential: &Credential, named: Option<Alarm>) -> Result<Vec<Alarm>, Error> {
        let was_raised = Vec::from_iter(self.node.store().alarms().filter(|&alarm| Some(alarm) == named));
        if let Some(alarm) = named.filter(|_| self.node.members().level() >= Level::ALARMS) {
            self.set_alarm(credential, alarm, false).await?;
        }
        let is_about_space = named.is_none_or(|alarm| alarm.kind == AlarmKind::NoSpace);
        if was_raised.is_empty() && is_about_space && self.is_full() { Err(Error::NoSpace) } else { Ok(was_raised) }
    }

    async fn set_alarm(&self, credential: &Credential, alarm: Alarm, is_raised: bool) -> Result<(), Error> {
        self.write(credential, Ok(Command::Alarm { alarm, is_raised })).await.map(drop)
    }
}
