//! The counters of EWD 629 and its transition table, as pure functions of one word.
//!
//! The paper changes `n` and `nt` only under the baton. A waiter that times out cannot wait for the
//! baton, so here the counters share an atomic word with the name of the semaphore that the baton
//! was last sent to. A waiter then sees, in the same step that counts it out, whether a round is
//! relying on it.
//!
//! One liberty: `n` leaves out the thread that is testing its guard. The paper's `n += 1` on
//! arrival and `n -= 1` on success then cancel, and an uncontended entry writes neither.

/// One of the three semaphores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Gate {
    /// Where newcomers wait.
    M,
    /// The antechamber: threads whose guard was false when they last tested it.
    B1,
    /// The waiting room: threads that are due to test again.
    B2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Rooms {
    /// The threads in the two rooms.
    n: u32,
    /// Those of them in the waiting room.
    nt: u32,
    /// Where the baton was last sent. `M` also stands for "a thread is testing, or in its body".
    pub(super) baton: Gate,
    /// The paper's ghost: the guards in the antechamber may have changed.
    c: bool,
    /// Ours: the bodies that ended with threads in the rooms, modulo 256. It lets a thread check P4.
    pub(super) bodies: u8,
}

/// Linux allows 2^22 threads.
const COUNT_BITS: u32 = 24;

impl Rooms {
    /// A thread found its guard false, and goes to the antechamber.
    pub(super) fn guard_false(self) -> Self {
        Self { n: self.n + 1, ..self }.walk_away()
    }

    /// A thread ran its body. This keeps P4: the guards may have changed, so `c` is set.
    pub(super) fn body_done(self) -> Self {
        let Self { n, nt, .. } = self;
        let baton = if n == 0 {
            Gate::M
        } else if nt < n {
            Gate::B1
        } else {
            Gate::B2
        };
        Self { baton, c: nt < n, bodies: self.bodies.wrapping_add(1), ..self }
    }

    /// A thread woke in the antechamber, and goes to the waiting room. This keeps P4: `c` is cleared
    /// only once the antechamber is empty.
    pub(super) fn move_up(self) -> Self {
        debug_assert!(self.baton == Gate::B1 && self.nt < self.n, "P3: {self:?}");
        let nt = self.nt + 1;
        let c = nt < self.n;
        Self { nt, c, baton: if c { Gate::B1 } else { Gate::B2 }, ..self }
    }

    /// A thread woke in the waiting room, and keeps the baton to test its guard.
    pub(super) fn begin_test(self) -> Self {
        debug_assert!(self.baton == Gate::B2 && self.nt > 0, "P2: {self:?}");
        Self { n: self.n - 1, nt: self.nt - 1, baton: Gate::M, ..self }
    }

    /// The thread with the baton gives it up without having changed the state.
    pub(super) fn walk_away(self) -> Self {
        Self { baton: if self.nt == 0 { Gate::M } else { Gate::B2 }, ..self }
    }

    /// A thread leaves `room` without the baton. This keeps P1 by refusing the last thread of the
    /// room that the baton was sent to.
    pub(super) fn withdraw(self, room: Gate) -> Option<Self> {
        let (company, nt) = match room {
            Gate::B2 => (self.nt - 1, self.nt - 1),
            _ => (self.n - self.nt - 1, self.nt),
        };
        (self.baton != room || company > 0).then_some(Self { n: self.n - 1, nt, ..self })
    }

    #[inline]
    pub(super) fn are_empty(word: u64) -> bool {
        word & ((1 << COUNT_BITS) - 1) == 0
    }

    /// P1, given that the baton has been passed to `self.baton`.
    pub(super) fn keeps_p1(self) -> bool {
        let Self { n, nt, c, .. } = self;
        match self.baton {
            Gate::M => !c && nt == 0,
            Gate::B1 => c && nt < n,
            Gate::B2 => !c && 0 < nt && nt <= n,
        }
    }

    pub(super) fn pack(self) -> u64 {
        let rest = self.baton as u64 | u64::from(self.c) << 2 | u64::from(self.bodies) << 3;
        u64::from(self.n) | u64::from(self.nt) << COUNT_BITS | rest << (2 * COUNT_BITS)
    }

    pub(super) fn unpack(word: u64) -> Self {
        let count = |bits: u64| (bits & ((1 << COUNT_BITS) - 1)) as u32;
        let rest = word >> (2 * COUNT_BITS);
        let baton = match rest & 3 {
            0 => Gate::M,
            1 => Gate::B1,
            _ => Gate::B2,
        };
        Self {
            n: count(word),
            nt: count(word >> COUNT_BITS),
            baton,
            c: rest & 4 != 0,
            bodies: (rest >> 3) as u8,
        }
    }
}
