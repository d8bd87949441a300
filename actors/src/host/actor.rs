//! What all the actors have in common: a mailbox, a timer, and a step that carries out a machine's effects.

use std::sync::Arc;
use std::time::Duration;

use actix::dev::channel::{self, AddressReceiver};
use actix::{Actor, Addr, AsyncContext, Context, Handler, Running, SpawnHandle};
use protocol::{Effects, Machine, Time};

use super::effect_runner::EffectRunner;
use crate::shared::mailboxes::{Mail, Mailbox};
use crate::shared::process::fatal;
use crate::shared::state::Shared;
use crate::shared::warnings::WarningLimiter;

/// If a machine's deadline moves later by less than this span, the timer is left to fire early, because under load that
/// is cheaper than setting it again and again. If the deadline moves further, as it does with each heartbeat, the timer
/// is set again so that it does not wake an idle member for nothing.
const TIMER_LEEWAY: Duration = Duration::from_millis(20);

/// The part of an actor that connects its machine to the rest of the member.
pub struct Host<Event> {
    pub effect_runner: Arc<EffectRunner>,
    pub shared: Arc<Shared>,
    pub warnings: WarningLimiter,
    /// The buffer in which a step collects its effects. It is empty between steps, and is kept so that a step need not
    /// allocate.
    effects: Effects<Event>,
    /// The deadline that the actor's timer is set for, and the handle that cancels the timer.
    timer: Option<(Time, SpawnHandle)>,
}

impl<Event> Host<Event> {
    pub fn new(effect_runner: &Arc<EffectRunner>) -> Self {
        let (shared, effect_runner) = (effect_runner.shared.clone(), effect_runner.clone());
        Self { effect_runner, shared, warnings: WarningLimiter::default(), effects: Effects::default(), timer: None }
    }
}

/// An actor that runs one of the state machines of [`protocol`].
pub trait MachineActor: Actor<Context = Context<Self>> {
    type Event;
    type Machine: Machine<Event = Self::Event>;

    /// Borrows the actor's machine and its host at the same time.
    fn parts(&mut self) -> (&mut Self::Machine, &mut Host<Self::Event>);

    /// Counts or logs an event of this actor's machine.
    fn on_event(&mut self, event: Self::Event);

    /// Runs `step`, carries out the effects that it produces, and sets the timer for the machine's next deadline.
    fn step(&mut self, context: &mut Context<Self>, step: impl FnOnce(&mut Self, Time, &mut Effects<Self::Event>)) {
        let _guard = AbortOnPanic;
        let host = self.parts().1;
        let (now, mut out) = (host.effect_runner.now(), std::mem::take(&mut host.effects));
        step(self, now, &mut out);
        out.drain_events().for_each(|event| self.on_event(event));
        let (machine, host) = self.parts();
        out.drain().for_each(|effect| host.effect_runner.carry_out(effect));
        host.effects = out;
        if let Some(deadline) = machine.deadline()
            && host.timer.is_none_or(|(set_for, _)| deadline < set_for || deadline >= set_for + TIMER_LEEWAY)
        {
            if let Some((_, timer)) = host.timer {
                context.cancel_future(timer);
            }
            let timer = context.run_later(deadline - now, |actor, context| {
                actor.parts().1.timer = None;
                actor.tick(context);
            });
            host.timer = Some((deadline, timer));
        }
    }

    /// Lets the machine do the work that is due by now, and sets the timer again.
    fn tick(&mut self, context: &mut Context<Self>) {
        self.step(context, |actor, now, out| actor.parts().0.tick(now, out));
    }

    /// Exits the process. A member must not go on when one of its actors has stopped.
    fn end_process() -> Running {
        fatal(format_args!("the actor {} has stopped; please report this as a bug", std::any::type_name::<Self>()))
    }
}

/// The receiving end of the mailbox of an actor that does not run yet.
pub struct Unstarted<A: Actor>(AddressReceiver<A>);

/// Creates an actor's mailbox. The mailboxes are made before the actors, because each actor needs the addresses of
/// the others.
pub fn mailbox<A: MachineActor + Handler<Mail<Input>>, Input: Send + 'static>() -> (Mailbox<Input>, Unstarted<A>) {
    let (sender, receiver) = channel::channel(0);
    (Mailbox(Addr::new(sender).recipient()), Unstarted(receiver))
}

impl<A: MachineActor> Unstarted<A> {
    /// Starts the actor on the thread that calls this. The first tick sets the actor's timer.
    pub fn run(self, mut actor: A) {
        let mut context = Context::with_receiver(self.0);
        actor.tick(&mut context);
        context.run(actor);
    }
}

/// A guard that aborts the process if an actor's step panics. Without the guard, the runtime would swallow the panic
/// and leave the other actors running.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::process::abort();
        }
    }
}
