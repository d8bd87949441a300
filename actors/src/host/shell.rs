//! The actor around a machine: it hands over each message, carries out the effects, and keeps the timer.

use std::rc::Rc;

use actix::{Actor, Addr, AsyncContext, Context, Handler, Message, Running, SpawnHandle};
use protocol::{Effects, Machine, Time};

use crate::host::wiring::Wiring;

/// A machine's input, as an actix message.
pub struct Mail<Input>(pub Input);

impl<Input> Message for Mail<Input> {
    type Result = ();
}

/// Answered once the actor has worked through the mail before it.
pub struct Ping;

impl Message for Ping {
    type Result = ();
}

pub struct Shell<M> {
    machine: M,
    wiring: Rc<Wiring>,
    effects: Effects,
    alarm: Option<(Time, SpawnHandle)>,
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

impl<M: Machine + Unpin + 'static> Shell<M> {
    /// The mailbox comes first, since the actors need each other's addresses. Its length is bounded by the limits
    /// on what enters the member, so senders use `do_send`.
    pub fn mailbox() -> (Addr<Self>, Context<Self>) {
        let context = Context::new();
        (context.address(), context)
    }

    pub fn run(machine: M, context: Context<Self>, wiring: &Rc<Wiring>) {
        context.run(Self { machine, wiring: wiring.clone(), effects: Effects::default(), alarm: None });
    }

    fn step(&mut self, context: &mut Context<Self>, step: impl FnOnce(&mut M, Time, &mut Effects)) {
        let _guard = AbortOnPanic;
        let now = self.wiring.now();
        step(&mut self.machine, now, &mut self.effects);
        self.effects.drain().for_each(|effect| self.wiring.carry_out(effect));
        // A deadline that moves back needs no new timer: the old one rings early, and is set again.
        if let Some(deadline) = self.machine.deadline()
            && self.alarm.is_none_or(|(set_for, _)| deadline < set_for)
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

impl<M: Machine + Unpin + 'static> Actor for Shell<M> {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.step(context, M::tick);
    }

    fn stopping(&mut self, _: &mut Context<Self>) -> Running {
        crate::fatal(format_args!("the actor around {} has ended", std::any::type_name::<M>()))
    }
}

impl<M: Machine + Unpin + 'static> Handler<Mail<M::Input>> for Shell<M> {
    type Result = ();

    fn handle(&mut self, Mail(input): Mail<M::Input>, context: &mut Context<Self>) {
        self.step(context, |machine, now, effects| machine.handle(now, input, effects));
    }
}

impl<M: Machine + Unpin + 'static> Handler<Ping> for Shell<M> {
    type Result = ();

    fn handle(&mut self, _: Ping, _: &mut Context<Self>) {}
}
