//! glibc's robust mutex, which is only ever tried. The waiting is ours, so that it can have a
//! monotonic deadline, and end when the region is closed.
//!
//! The mutex's first word is the kernel's robust futex: the owner's thread id, and a bit that makes
//! an unlock or the owner's death wake one sleeper.

#![allow(unsafe_code, reason = "glibc's mutex, and the proof of holding it")]

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use libc::{FUTEX_TID_MASK, FUTEX_WAITERS};

use crate::call::{Hold, Mode, Occupancy};
use crate::sys::{self, ANY_CHANNEL, Slept};
use crate::wait::Deadline;

#[repr(C, align(8))]
pub(super) struct RobustMutex(UnsafeCell<[u32; 12]>);

// SAFETY: it is a mutex.
unsafe impl Sync for RobustMutex {}

const _: () = assert!(size_of::<libc::pthread_mutex_t>() <= size_of::<RobustMutex>());

/// The head of a thread's list of robust mutexes, as the kernel reads it when the thread dies.
#[repr(C)]
struct RobustList {
    first: usize,
    /// From a mutex's link in the list to its futex word.
    offset: isize,
}

/// The id that glibc puts in a mutex that this thread locks. A thread's CPU clock is named after
/// it, so it can be had without a system call, and is right in the child of a fork too.
fn this_thread() -> u32 {
    let mut clock = 0;
    // SAFETY: the calling thread is alive, and the clock is writable.
    unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) };
    !(clock >> 3) as u32
}

impl RobustMutex {
    /// A new mutex. It has no pointers until it is locked, so its bytes can be copied.
    pub(super) fn new() -> Self {
        let (mutex, mut attributes) = (Self(Default::default()), MaybeUninit::uninit());
        let attributes = attributes.as_mut_ptr();
        // SAFETY: both objects are large enough, and these settings cannot be refused.
        unsafe {
            libc::pthread_mutexattr_init(attributes);
            libc::pthread_mutexattr_settype(attributes, libc::PTHREAD_MUTEX_ERRORCHECK);
            libc::pthread_mutexattr_setpshared(attributes, libc::PTHREAD_PROCESS_SHARED);
            libc::pthread_mutexattr_setrobust(attributes, libc::PTHREAD_MUTEX_ROBUST);
            libc::pthread_mutex_init(mutex.0.get().cast(), attributes);
        }
        mutex
    }

    fn word(&self) -> &AtomicU32 {
        // SAFETY: glibc and the kernel use this word atomically.
        unsafe { AtomicU32::from_ptr(self.0.get().cast()) }
    }

    /// The thread id of its living owner, or 0.
    pub(super) fn owner(&self) -> u32 {
        self.word().load(Relaxed) & FUTEX_TID_MASK
    }

    /// Whether its owner has the calling thread's id.
    pub(super) fn has_my_id(&self) -> bool {
        self.owner() == this_thread()
    }

    /// Whether the calling thread has it, perhaps through another mapping. An owner in another PID
    /// namespace can have the same id, so this also looks for it in the thread's robust list.
    pub(super) fn is_mine(&self) -> bool {
        if !self.has_my_id() {
            return false;
        }
        let (mut head, mut size) = (std::ptr::null::<RobustList>(), 0usize);
        // SAFETY: the list is this thread's own, and ends at its head. Each link is in a mutex that
        // the thread has, where this mutex has its link too. The low bit of a link is a flag.
        unsafe {
            if libc::syscall(libc::SYS_get_robust_list, 0, &raw mut head, &raw mut size) != 0
                || head.is_null()
            {
                return true;
            }
            let own_link = AtomicUsize::from_ptr(self.0.get().byte_offset(-(*head).offset).cast())
                .load(Relaxed);
            let after =
                |&link: &usize| (link & !1 != head.addr()).then(|| *((link & !1) as *const usize));
            std::iter::successors(Some((*head).first), after).skip(1).any(|link| link == own_link)
        }
    }

    /// A dead owner's mutex is simply taken. The region's own record says what that owner was doing.
    pub(super) fn try_lock<'r>(&self, occupancy: &'r Occupancy) -> Option<Hold<'r>> {
        if self.owner() != 0 {
            return None;
        }
        // SAFETY: it is a mutex, and stays mapped while it is locked. Its owner holds the region.
        unsafe {
            match libc::pthread_mutex_trylock(self.0.get().cast()) {
                0 => {}
                libc::EOWNERDEAD => _ = libc::pthread_mutex_consistent(self.0.get().cast()),
                _ => return None,
            }
            Some(Hold::new(occupancy, Mode::Write))
        }
    }

    pub(super) fn unlock(&self, hold: Hold<'_>) {
        hold.end();
        // SAFETY: as above. It refuses a thread that is not its owner.
        unsafe { libc::pthread_mutex_unlock(self.0.get().cast()) };
    }

    /// Sleeps until it may be free. A thread that was woken owes the other sleepers a
    /// [`pass_wake_on`](Self::pass_wake_on), unless it sleeps again.
    pub(super) fn sleep(&self, deadline: Deadline) -> Slept {
        self.ask_for_wake().map_or(Slept::NotAtAll, |word| {
            sys::wait_shared(self.word(), word, ANY_CHANNEL, deadline.for_sleep())
        })
    }

    pub(super) fn pass_wake_on(&self) {
        if self.ask_for_wake().is_none() {
            self.wake_all();
        }
    }

    pub(super) fn wake_all(&self) {
        sys::wake_all_shared(self.word(), ANY_CHANNEL);
    }

    fn ask_for_wake(&self) -> Option<u32> {
        let ask = |word| (word & FUTEX_TID_MASK != 0).then_some(word | FUTEX_WAITERS);
        self.word().fetch_update(Relaxed, Relaxed, ask).ok().map(|word| word | FUTEX_WAITERS)
    }
}
