//! The driver for a thread. It sleeps between polls, and pauses the wait now and then if its runtime has
//! to check for interrupts, or if check mode wants the guards tested again.

#![allow(unsafe_code, reason = "a thread lends its stack and its guards for as long as it waits")]

use std::cell::UnsafeCell;
use std::ptr::NonNull;
use std::task::Poll;

use super::heap::{Begun, Bell, HeapWait, Plan};
use crate::call::{
    Call, Ended, Executor, Hold, Host, Lent, RawOptions, RawToken, Request, Role, Start, Wake,
};
use crate::engines::{Place, StackRoom};
use crate::raw::region::RawRegion;
use crate::raw::waits::{Context, Few, Kind, One, Wait};
use crate::wait::{Deadline, Timeout};
use crate::watch;

/// A token that is cancelled to wake the thread, and then reset. Being a token, it also ends a sleep
/// in an engine, and hears from the caller's own token.
struct Alarm(UnsafeCell<RawToken>);

impl Alarm {
    fn token(&self) -> &RawToken {
        // SAFETY: the cell is only for nesting the token and taking it out again, which no other thread reads.
        unsafe { &*self.0.get() }
    }

    fn pointer(&self) -> NonNull<RawToken> {
        NonNull::new(self.0.get()).expect("a reference is not null")
    }
}

impl Wake for Alarm {
    fn wake(&self) {
        self.token().cancel();
    }
}

impl Bell for Alarm {
    fn as_token(&self) -> Option<&RawToken> {
        Some(self.token())
    }
}

/// Runs `wait` to its end, and passes each region that it then holds to `give`.
fn run<'r>(
    wait: &mut Wait<'r>,
    options: RawOptions<'_>,
    host: &impl Host,
    alarm: Option<&RawToken>,
    give: impl FnMut(&'r RawRegion, Hold<'r>),
) -> (usize, Result<(), Ended>) {
    let region = wait.first_region();
    let hears_signals = region.occupancy.flags().is_shared();
    let until = watch::retest_interval(region).start();
    let mut cx = Context { options, host, until, outwaits_leavers: true };
    let (index, result) = loop {
        cx.until = cx.until.min(host.interrupt_interval(hears_signals).start());
        // Before the poll, which sees whatever the alarm has been cancelled for so far.
        alarm.inspect(|alarm| alarm.reset());
        if let Poll::Ready(ending) = wait.poll(&cx) {
            break ending;
        }
        let on_alarm = |until| alarm.iter().for_each(|alarm| host.detached(|| alarm.sleep(until)));
        let host_has_work = wait.sleep(&cx, on_alarm) || cx.until.has_passed();
        if host_has_work && wait.pause(&cx) {
            if !host.check_interrupts() && wait.give_up(&cx, Ended::Failed) {
                break (0, Err(Ended::Failed));
            }
            cx.until = watch::retest_interval(region).start();
        }
    };
    wait.finish(&cx, result.err(), give);
    (index, result)
}

/// Waits for the one region of `call`, without allocating. It gives the hold that it ends with.
/// `once_counted` is called when the region counts the wait as a call.
#[inline(never)]
pub(crate) fn wait_on_stack<'r>(
    region: &'r RawRegion,
    call: &Call<'r, '_, impl Host>,
    (start, kind): (Start<'r>, Kind<'r>),
    once_counted: &dyn Fn(),
) -> (Option<Hold<'r>>, Result<(), Ended>) {
    let (mut room, mut held) = (StackRoom::new(), None);
    // SAFETY: `run` ends the place.
    let place = unsafe { Place::on_stack(region.engine_ref(), &mut room) };
    let mut wait = Wait::new(Few::One(One::new(region, call.request, place, start)), kind);
    once_counted();
    let keep = |_, hold: Hold<'_>| held = Some(hold.of_same_region(call.occupancy));
    let (_, result) = run(&mut wait, call.options.starting_now(), call.host, None, keep);
    (held, result)
}

/// Waits for several regions. If it enters, it holds them in `role`. `once_counted` is called when
/// the regions count the wait as a call.
///
/// # Safety
///
/// Each request was made for its regions, which have been checked. This thread is fit to evaluate it.
#[inline(never)]
pub(crate) unsafe fn wait_on_heap(
    plan: Plan<'_, Lent<&dyn Request>>,
    begun: Begun,
    (role, options): (Role, RawOptions<'_>),
    host: &impl Host,
    once_counted: &mut dyn FnMut(),
) -> (usize, Result<(), Ended>) {
    // Nobody can rely on a thread that may go off to run signal handlers.
    let executor = match host.interrupt_interval(false) {
        Timeout::NEVER => Executor::of_threads(host.runtime()),
        _ => Executor::UNKNOWN,
    };
    let options = RawOptions { executor, span: plan.span(), ..options };
    let alarm = Alarm(RawToken::new(Deadline::NEVER).into());
    // SAFETY: the caller's promise. `run` outwaits the leavers, and dropping a request does nothing.
    let heap = unsafe { HeapWait::new(plan, &options, begun, alarm, host) };
    once_counted();
    let mut heap = match heap {
        Ok(heap) => heap,
        Err(error) => return (0, Err(error.into())),
    };
    let alarm = heap.bell().pointer();
    // SAFETY: the alarm is new and on the heap. Only this thread nests it or waits with it.
    let ending = unsafe {
        options.token.inspect(|token| RawToken::nest(alarm, token));
        let ending = run(&mut heap.wait, options, host, Some(alarm.as_ref()), |region, hold| {
            watch::entered(region, true);
            hold.give_to_caller(role);
        });
        RawToken::retire(alarm);
        ending
    };
    heap.take_back_requests();
    if cfg!(loom) {
        // Loom does not see the wait's `Arc` order the last use of the alarm before its drop.
        std::mem::forget(heap);
    }
    ending
}
