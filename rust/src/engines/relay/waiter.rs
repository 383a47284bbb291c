//! A waiter's node: what the queue knows of a call that stands in line.
//!
//! Links are plain references. Their lifetime `'q` is a spell of holding the queue's lock, so a
//! [`Node`] cannot be kept for longer than its waiter is known to be alive. The call itself sees only
//! the node's [`Mailbox`].

use std::cmp::Reverse;
use std::ops::Deref;
use std::ptr::NonNull;

use super::mailbox::Mailbox;
use super::overtaking::{Entrant, lease};
use crate::call::{Call, Driver, Erased, Executor, Goal, Hold, Host, Identity, Mode, Runtime};
use crate::call::{WaiterInfo, polling_threads};
use crate::sys;
use crate::sys::atomics::Cell;
use crate::wait::Deadline;

pub(super) type Link<'q> = Cell<Option<Node<'q>>>;

/// Where a waiter is in the queue.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Position {
    Out,
    Arrival,
    Leader,
    Member,
    /// It has been woken, and stays to show that its executor has a turn out.
    Turn,
    /// It had a claim, which has lapsed. Its executor gets no other turn until it has come.
    LateTurn,
    /// The region is kept for it.
    Claim,
}

/// The parts of the index.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub(super) enum Class {
    /// Asleep, and woken with a turn.
    TurnTaker,
    /// Asleep, and woken in any other way.
    Sleeper,
    Turn,
    Claim,
}

/// What a node stands in line for.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Purpose {
    Enter,
    /// To hear that its key has changed. Only it can tell whether it can go then.
    Listen,
    /// To have the region kept for it from the start.
    Claim,
}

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
    pub(super) position: Cell<Position>,
    pub(super) testing: Cell<Testing>,
    /// Of a leader: one bit for each kind of goal that its group has had, or 0 if it has always
    /// been alone.
    pub(super) goal_kinds: Cell<u8>,
    /// Of an arrival or a leader: its group's guard is not known to be false.
    pub(super) untested: Cell<bool>,
    /// Of an arrival or a leader: it goes before the groups that have not lost.
    pub(super) senior: Cell<bool>,
    /// It has a timer for the end of a claim that holds it back.
    pub(super) watching: Cell<bool>,
    /// Of a leader: the value with which the round under way has found an eligible member.
    pub(super) found: Cell<Option<i64>>,
    /// Of an executor's oldest turn: no other is given before the count of exits has passed this.
    pub(super) covers: Cell<u32>,
}

/// A waiter's fields that belong to the index.
#[repr(C)]
pub(super) struct Branches<'q> {
    pub(super) children: [Link<'q>; 2],
    pub(super) parent: Link<'q>,
    pub(super) oldest: Link<'q>,
    pub(super) priority: Cell<u64>,
    /// The next older and the next younger waiter of the same rank, in a ring, if it has company.
    pub(super) peers: [Link<'q>; 2],
}

/// The fields that a leaver reads for every waiter come first, to share one cache line.
#[repr(C)]
pub(super) struct Waiter<'q> {
    pub(super) next: Link<'q>,
    /// The address of the node that came some way after this one in the last round. It may be gone.
    pub(super) ahead: Cell<usize>,
    pub(super) request: Erased<'q>,
    pub(super) previous: Link<'q>,
    /// The request's identity, made to differ between nodes that are woken in different ways. A turn or a
    /// claim has another.
    pub(super) identity: Cell<Identity>,
    pub(super) class: Cell<Class>,
    pub(super) executor: Executor,
    pub(super) branches: Branches<'q>,
    pub(super) queued: QueueState,
    pub(super) info: WaiterInfo,
    /// The request's code, if it takes turns.
    pub(super) code: usize,
    /// Where the engine was when it joined.
    pub(super) region: usize,
    /// For how many nanoseconds a claim of its own holds others back.
    pub(super) lease: u64,
    /// Until then, the region is not kept for it unless its guard is known to be true.
    pub(super) rests_until: u64,
    /// How often the call has been woken in vain.
    pub(super) losses: u8,
    pub(super) purpose: Purpose,
    /// It is on the heap, and its call may be busy elsewhere when it is woken.
    pub(super) is_on_heap: bool,
    /// It may be woken together with others, as `fan_out.rs` explains.
    pub(super) may_follow: Cell<bool>,
    /// It may leave of its own accord.
    pub(super) may_withdraw: bool,
    /// Its call blocks a thread that also polls tasks.
    pub(super) blocks_poller: bool,
    pub(super) mailbox: Mailbox,
    /// If it is on the heap, how to reach its call, and the argument for that.
    pub(super) hooks: Option<&'static HeapHooks>,
    pub(super) allocation: Cell<*const ()>,
    /// Its links in two lists of wake-ups: one thread can owe it a verdict, and another a nudge.
    pub(super) next_to_wake: [Cell<Option<RawNode>>; 2],
}

/// A waiter that something other than the queue's lock keeps alive.
pub(super) type RawNode = NonNull<Waiter<'static>>;

/// It has the C ABI, because the leaver that calls it may be running another copy of this library.
#[repr(C)]
pub(super) struct HeapHooks {
    /// Takes a reference to the node.
    pub(super) retain: unsafe extern "C" fn(*const ()),
    /// Wakes its call, and gives up a reference.
    pub(super) wake: unsafe extern "C" fn(*const ()),
}

impl<'a> Waiter<'a> {
    /// A node on which leavers test `request`. Dumps show the call's own.
    #[inline(always)]
    pub(super) fn new(
        call: &Call<'_, '_, impl Host>,
        request: Erased<'a>,
        purpose: Purpose,
        is_on_heap: bool,
        (region, keeps_order): (usize, bool),
    ) -> Self {
        let [code, context, scope] = request.identity();
        let kind = call.options.mode as usize | usize::from(is_on_heap) << 1;
        let info = call.waiter_info(sys::now());
        let blocks_poller = info.driver == Driver::Thread && polling_threads::includes_this_one();
        let link = || Cell::new(None);
        let mut waiter = Self {
            next: link(),
            ahead: Cell::new(0),
            request,
            previous: link(),
            identity: Cell::new([code, context, scope ^ kind]),
            class: Cell::new(Class::Sleeper),
            executor: match is_on_heap {
                // It may go ahead of a claim, so it must not be hidden in a group that may not.
                _ if blocks_poller => Executor(info.thread),
                true => call.options.executor,
                false => Executor::UNKNOWN,
            },
            branches: Branches {
                children: [link(), link()],
                parent: link(),
                oldest: link(),
                priority: Cell::new(0),
                peers: [link(), link()],
            },
            queued: QueueState {
                position: Cell::new(Position::Out),
                testing: Cell::new(Testing::No),
                goal_kinds: Cell::new(0),
                untested: Cell::new(false),
                senior: Cell::new(call.seniority.since.is_some() && purpose == Purpose::Enter),
                watching: Cell::new(false),
                found: Cell::new(None),
                covers: Cell::new(0),
            },
            info,
            code: 0,
            region,
            lease: lease(info.span, call.seniority.lapses, keeps_order),
            rests_until: 0,
            losses: call.seniority.losses,
            purpose,
            is_on_heap,
            may_follow: Cell::new(false),
            may_withdraw: is_on_heap
                || call.deadline != Deadline::NEVER
                || call.options.token.is_some(),
            blocks_poller,
            mailbox: Mailbox::new(),
            hooks: None,
            allocation: Cell::new(std::ptr::null()),
            next_to_wake: [Cell::new(None), Cell::new(None)],
        };
        if waiter.takes_turns() {
            waiter.code = call.request.code();
            waiter.class.set(Class::TurnTaker);
        }
        waiter
    }

    /// Readers and listeners are woken together. So are waiters that nobody can rely on.
    pub(super) fn takes_turns(&self) -> bool {
        self.is_on_heap && self.executor != Executor::UNKNOWN && self.writes()
    }

    /// Whether it needs the region to itself as soon as it is woken.
    pub(super) fn writes(&self) -> bool {
        self.info.mode == Mode::Write && self.purpose == Purpose::Enter
    }

    #[inline]
    pub(super) fn goal(&self) -> Goal {
        self.request.goal
    }

    /// Whether this waiter may sleep without a timer while `other` has a claim.
    pub(super) fn relies_on(&self, other: &Self) -> bool {
        self.executor == other.executor && self.executor != Executor::UNKNOWN
    }

    /// It as one who wants to get past a claim.
    pub(super) fn entrant(&self) -> Entrant {
        let WaiterInfo { since, thread, driver, .. } = self.info;
        let blocks = (driver == Driver::Thread).then_some(thread);
        Entrant { since, blocks, blocks_poller: self.blocks_poller, is_last_try: false }
    }

    /// The value of its guard or key, or `Some(None)` if that failed. `None` means that it belongs to
    /// a runtime which this thread cannot run.
    #[inline]
    pub(super) fn evaluate(&self, hold: &Hold<'_>, host: &impl Host) -> Option<Option<i64>> {
        let evaluate = || self.request.evaluate(hold);
        // With no guard to call, nothing can block, so the host need not release its own lock.
        let calls_nothing = || self.request.field.is_some() || self.goal() == Goal::Always;
        if host.runtime() != Runtime::NATIVE && calls_nothing() {
            return Some(evaluate());
        }
        host.call_in(self.request.runtime, evaluate)
    }
}

/// A waiter that is alive for `'q`. Two are equal if they are the same waiter.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Node<'q>(pub(super) &'q Waiter<'q>);

impl Node<'_> {
    pub(super) fn address(self) -> usize {
        std::ptr::from_ref(self.0).addr()
    }

    pub(super) fn raw(self) -> RawNode {
        NonNull::from(self.0).cast()
    }

    pub(super) fn is_older_than(self, other: Self) -> bool {
        // A call can have two nodes for a moment, and the one that replaces the other has lost more.
        let age = |node: Self| (node.info.since, Reverse(node.losses), node.address());
        age(self) < age(other)
    }
}

impl PartialEq for Node<'_> {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl<'q> Deref for Node<'q> {
    type Target = Waiter<'q>;

    #[inline]
    fn deref(&self) -> &Waiter<'q> {
        self.0
    }
}
