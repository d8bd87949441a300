//! The actor around a machine: it hands over each message, carries out the effects, and keeps the timer.

use std::sync::Arc;
use std::time::Duration;

use actix::dev::channel::{self, AddressReceiver};
use actix::{Actor, Addr, AsyncContext, Context, Handler, Running, SpawnHandle};
use protocol::{Effects, Event, Machine, Time};

use super::warnings::Warnings;
use super::wiring::Wiring;
use crate::shared::mailboxes::{Mail, Mailbox, Ping};
use crate::shared::process::fatal;
use crate::shared::state::Shared;

/// A timer whose deadline is put off by less than this is left to ring early, which is cheaper under load than setting
/// it again and again. One that is put off further, as by each heartbeat, would wake an idle member for nothing.
const TIMER_LEEWAY: Duration = Duration::from_millis(20);

/// A machine that can run as an actor.
pub trait Hosted: Machine<Input: Send> + Unpin + 'static {
    /// Counts or logs one of its own events, and gives back any other.
    fn report(event: Event, shared: &Shared, warnings: &mut Warnings) -> Option<Event>;
}

pub struct Shell<M> {
    machine: M,
    wiring: Arc<Wiring>,
    effects: Effects,
    alarm: Option<(Time, SpawnHandle)>,
    warnings: Warnings,
}

/// An actor that has its address, and does not run yet.
pub struct Unstarted<M: Hosted>(AddressReceiver<Shell<M>>);

/// The mailbox comes first, since the actors need each other's addresses.
pub fn mailbox<M: Hosted>() -> (Mailbox<M::Input>, Unstarted<M>) {
    let (sender, receiver) = channel::channel(0);
    let address = Addr::new(sender);
    (Mailbox { mail: address.clone().recipient(), pings: address.recipient() }, Unstarted(receiver))
}

impl<M: Hosted> Unstarted<M> {
    /// The actor runs on the arbiter that calls this.
    pub fn run(self, machine: M, wiring: &Arc<Wiring>) {
        let (effects, alarm, warnings) = Default::default();
        Context::with_receiver(self.0).run(Shell { machine, wiring: wiring.clone(), effects, alarm, warnings });
    }
}

/// Held during a step. The runtime would swallow a panic, and leave the other actors running.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::process::abort();
        }
    }
}

impl<M: Hosted> Shell<M> {
    fn step(&mut self, context: &mut Context<Self>, step: impl FnOnce(&mut M, Time, &mut Effects)) {
        let _guard = AbortOnPanic;
        let now = self.wiring.now();
        step(&mut self.machine, now, &mut self.effects);
        for event in self.effects.drain().filter_map(|effect| self.wiring.carry_out(effect)) {
            let unreported = M::report(event, &self.wiring.shared, &mut self.warnings);
            debug_assert!(unreported.is_none(), "{unreported:?} comes from another actor than the one that reports it");
        }
        if let Some(deadline) = self.machine.deadline()
            && self.alarm.is_none_or(|(set_for, _)| deadline < set_for || deadline >= set_for + TIMER_LEEWAY)
        {
            if let Some((_, timer)) = self.alarm {
                context.cancel_future(timer);
            }
            let timer = context.run_later(deadline - now, |shell, context| {
                shell.alarm = None;
                shell.step(context, M::tick);
            });
            self.alarm = Some((deadline, timer));
        }
    }
}

impl<M: Hosted> Actor for Shell<M> {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.step(context, M::tick);
    }

    fn stopping(&mut self, _: &mut Context<Self>) -> Running {
        fatal(format_args!("the actor around {} has ended", std::any::type_name::<M>()))
    }
}

impl<M: Hosted> Handler<Mail<M::Input>> for Shell<M> {
    type Result = ();

    fn handle(&mut self, Mail(input): Mail<M::Input>, context: &mut Context<Self>) {
        self.step(context, |machine, now, effects| machine.handle(now, input, effects));
    }
}

impl<M: Hosted> Handler<Ping> for Shell<M> {
    type Result = ();

    fn handle(&mut self, _: Ping, _: &mut Context<Self>) {}
}
