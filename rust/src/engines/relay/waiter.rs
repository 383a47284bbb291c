//! A waiter's node. A thread's is on its own stack, and a task's is on the heap.
//!
//! A node stays alive from the moment it joins the queue until one of two things happens: the
//! waiter takes it out under the queue's lock, or somebody sends it a [`Wakeup`]. A task that is given
//! a turn stays in the queue even then, and alive until it has taken itself out. So a [`Node`] may
//! be used by whoever holds the queue's lock, holds its `Wakeup`, or is testing it in a
//! [`Run`](super::queue::Run).

#![allow(unsafe_code, reason = "an intrusive list")]

use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

use crate::call::{Call, Erased, Executor, Goal, Hold, Host, Identity, Mode, Runtime, WaiterInfo};
use crate::sys;
use crate::sys::atomics::{AtomicU32, Cell};
use crate::wait::{Deadline, Semaphore};

/// What a waiter learns when its wait ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// It is the heir, and its guard was true.
    Eligible = 2,
    /// It is the heir, and its guard was not tested.
    Untested,
    /// It may try to enter. It owes nobody anything, unless it has its executor's turn.
    Invited,
    /// Its body has been run.
    Served,
    /// Its guard failed.
    Failed,
    /// It is out of the queue, and nothing was done for it.
    Dismissed,
}

const UNDECIDED: u32 = 0;
const LEAVING: u32 = 1;

/// Wakes a task, and lets go of its node. It has the C ABI for the same reason as [`Erased`].
pub(super) type WakeTask = unsafe extern "C" fn(Node);

/// Where a waiter is in the queue.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Place {
    Out,
    Arrival,
    Leader,
    Member,
    /// It has been woken, and stays only to show that its executor's turn is out.
    Turn,
}

/// Waiters with the same one share an evaluation, and are woken in the same way.
pub(super) type Group = (Identity, Executor);

/// Whether a leaver is running guards with the lock released, and what came up meanwhile.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Testing {
    No = 0,
    Yes,
    /// Of a waiter: it wants to leave. Of the queue: the region was closed.
    Awaited,
}

/// A waiter's fields that belong to the queue.
#[repr(C)]
pub(super) struct QueueState {
    pub(super) place: Cell<Place>,
    pub(super) testing: Cell<Testing>,
    /// Of a leader: one bit for each kind of goal that its group has had, or 0 if it has always
    /// been alone.
    pub(super) goal_kinds: Cell<u8>,
    /// Of an arrival: its guard is not known to be false.
    pub(super) untested: Cell<bool>,
}

/// A waiter's fields that belong to the index.
#[repr(C)]
pub(super) struct Branches {
    pub(super) children: [Cell<Option<Node>>; 2],
    pub(super) parent: Cell<Option<Node>>,
    pub(super) oldest: Cell<Option<Node>>,
    /// The next older and the next younger waiter with an equal guard, in a ring, if it has company.
    pub(super) peers: [Cell<Option<Node>>; 2],
}

/// The fields that a leaver reads for every waiter come first, to share one cache line.
#[repr(C)]
pub(super) struct Waiter<'a> {
    pub(super) next: Cell<Option<Node>>,
    /// The node that came some way after this one in the last round. It may be gone.
    pub(super) ahead: Cell<usize>,
    /// Private, because other threads may only use it as the methods of [`Node`] allow.
    request: Erased<'a>,
    pub(super) previous: Cell<Option<Node>>,
    /// The request's identity, made to differ between threads, tasks, readers and writers.
    identity: Identity,
    /// `UNKNOWN` for a waiter that does not take turns.
    pub(super) executor: Executor,
    pub(super) branches: Branches,
    pub(super) queued: QueueState,
    pub(super) info: WaiterInfo,
    /// Where the engine was when it joined.
    pub(super) region: usize,
    /// How often the call has been woken in vain.
    pub(super) losses: u8,
    /// It goes to the front of the line, because it did nothing to lose its place there.
    pub(super) senior: bool,
    /// It may leave of its own accord.
    pub(super) may_withdraw: bool,
    /// `UNDECIDED`, `LEAVING` or a [`Verdict`]. It is here and not under the queue's lock because a
    /// served waiter must find that out without touching the region (R4). Relaxed: the semaphore
    /// and the queue's lock order everything else.
    fate: AtomicU32,
    pub(super) semaphore: Semaphore,
    wake_task: Option<WakeTask>,
    /// Its link in [`Wakeups`].
    next_to_wake: Cell<Option<Node>>,
}

impl<'a> Waiter<'a> {
    pub(super) fn new(
        call: &Call<'_, 'a, impl Host>,
        region: usize,
        lost: bool,
        wake_task: Option<WakeTask>,
    ) -> Self {
        // A call that does not wait for its guard is to be woken whatever that says.
        let request = if call.terms.only_if { Erased::UNGUARDED } else { call.request };
        let [code, context, scope] = request.identity();
        let kind = call.terms.mode as usize | usize::from(wake_task.is_some()) << 1;
        // Readers all get in together, so none of them is woken in vain.
        let takes_turns = wake_task.is_some() && call.terms.mode == Mode::Write;
        Self {
            next: Cell::new(None),
            ahead: Cell::new(0),
            request,
            previous: Cell::new(None),
            identity: [code, context, scope ^ kind],
            executor: if takes_turns { call.terms.executor } else { Executor::UNKNOWN },
            branches: Branches {
                children: [Cell::new(None), Cell::new(None)],
                parent: Cell::new(None),
                oldest: Cell::new(None),
                peers: [Cell::new(None), Cell::new(None)],
            },
            queued: QueueState {
                place: Cell::new(Place::Out),
                testing: Cell::new(Testing::No),
                goal_kinds: Cell::new(0),
                untested: Cell::new(false),
            },
            info: call.waiter_info(sys::now(), wake_task.is_some()),
            region,
            losses: call.seniority.losses.saturating_add(lost.into()),
            senior: false,
            may_withdraw: call.deadline != Deadline::NEVER
                || call.terms.token.is_some()
                || wake_task.is_some(),
            fate: AtomicU32::new(UNDECIDED),
            semaphore: Semaphore::lowered(),
            wake_task,
            next_to_wake: Cell::new(None),
        }
    }

    #[inline]
    pub(super) fn group(&self) -> Group {
        (self.identity, self.executor)
    }

    /// Stops anyone from choosing this waiter. If somebody already has, a wake-up is coming.
    pub(super) fn begin_leaving(&self) -> bool {
        self.fate.compare_exchange(UNDECIDED, LEAVING, Relaxed, Relaxed).is_ok()
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.fate.load(Relaxed) == LEAVING
    }

    /// Call once the semaphore has been raised.
    pub(super) fn verdict(&self) -> Verdict {
        use Verdict::{Dismissed, Eligible, Failed, Invited, Served, Untested};
        let fate = self.fate.load(Relaxed);
        [Eligible, Untested, Invited, Served, Failed]
            .into_iter()
            .find(|&v| v as u32 == fate)
            .unwrap_or(Dismissed)
    }
}

/// A pointer to a live [`Waiter`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub(super) struct Node(NonNull<Waiter<'static>>);

impl Node {
    /// # Safety
    ///
    /// The waiter stays where it is, and alive, for as long as this module's header requires.
    pub(super) unsafe fn new(waiter: *const Waiter<'_>) -> Self {
        // SAFETY: a live waiter is not at null.
        Self(unsafe { NonNull::new_unchecked(waiter.cast_mut().cast()) })
    }

    pub(super) fn as_ptr(self) -> *const Waiter<'static> {
        self.0.as_ptr()
    }

    #[inline]
    pub(super) fn goal(self) -> Goal {
        self.request.goal
    }

    pub(super) fn delegates(self) -> bool {
        self.request.delegates()
    }

    /// The value of its guard or key, or `Some(None)` if that failed. `None` means that it belongs to
    /// a runtime which this thread cannot run.
    #[inline]
    pub(super) fn evaluate(self, hold: &Hold<'_>, host: &impl Host) -> Option<Option<i64>> {
        let evaluate = || self.request.evaluate(hold);
        // Reading a field cannot block, so the host need not release its own lock for that.
        if host.runtime() != Runtime::NATIVE && self.request.field.is_some() {
            return Some(evaluate());
        }
        host.call_in(self.request.runtime, evaluate)
    }

    /// Settles the waiter's fate, unless it has begun to leave.
    pub(super) fn decide(self, verdict: Verdict) -> Option<Wakeup> {
        self.fate
            .compare_exchange(UNDECIDED, verdict as u32, Relaxed, Relaxed)
            .ok()
            .map(|_| Wakeup(self))
    }
}

impl Deref for Node {
    type Target = Waiter<'static>;

    #[inline]
    fn deref(&self) -> &Waiter<'static> {
        // SAFETY: whoever called `Node::new` keeps it alive while the queue may use it.
        unsafe { self.0.as_ref() }
    }
}

/// The duty to wake a waiter that has been taken out of the queue. Until then its node is alive.
#[must_use]
pub(super) struct Wakeup(pub(super) Node);

impl Wakeup {
    /// Runs the delegated body of a waiter that has just been chosen to be served.
    pub(super) fn run_body(self, baton: &Hold<'_>) -> Self {
        debug_assert!(baton.mode() == Mode::Write && self.0.verdict() == Verdict::Served);
        // SAFETY: a waiter is chosen once, and by the holder of the baton.
        unsafe { self.0.request.run(baton) };
        self
    }

    pub(super) fn send(self) {
        match self.0.wake_task {
            // SAFETY: this is the one wake-up for the node that the function came with.
            Some(wake_task) => unsafe { wake_task(self.0) },
            None => self.0.semaphore.raise(),
        }
    }
}

/// Wake-ups of tasks, put off until the sender holds nothing: a waker may run any code.
#[derive(Default)]
#[must_use]
pub(crate) struct Wakeups {
    ends: Option<(Node, Node)>,
}

impl Wakeups {
    /// A thread is woken at once, so that it does not wait for other waiters' guards.
    pub(super) fn add(&mut self, wakeup: Option<Wakeup>) {
        match wakeup {
            Some(Wakeup(node)) if node.info.is_task => {
                self.ends.inspect(|(_, last)| last.next_to_wake.set(Some(node)));
                self.ends = Some((self.ends.map_or(node, |(first, _)| first), node));
            }
            Some(wakeup) => wakeup.send(),
            None => {}
        }
    }

    pub(crate) fn send(self) {
        let mut next = self.ends.map(|(first, _)| first);
        while let Some(node) = next {
            next = node.next_to_wake.get();
            Wakeup(node).send();
        }
    }
}
