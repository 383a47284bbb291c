//! A cancel token with no owner attached.

#![allow(unsafe_code, reason = "an intrusive list of listeners")]

use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::waker::{Due, WakerSlot};
use crate::sys::atomics::{AtomicU32, const_fn};
use crate::sys::races;
use crate::wait::{Deadline, Link, List, Semaphore};

/// Something that has to hear when a token is cancelled.
#[repr(C, usize)]
enum Listener {
    /// A call that is between two sleeps, or the link of a token that has no parent.
    Nobody = 0,
    /// A thread that sleeps on this semaphore.
    Sleeper(NonNull<Semaphore>),
    Child(NonNull<RawToken>),
    Task(NonNull<WakerSlot>),
    /// A thread that sleeps on a shared region, and the call that interrupts it.
    #[allow(dead_code, reason = "some systems have no shared regions")]
    Other(unsafe extern "C" fn(*const ()), *const ()),
}

/// Ends the waits that it is given to. All-zero bytes are a token with no parent and no deadline.
#[repr(C)]
pub struct RawToken {
    listeners: List<Listener>,
    cancelled: AtomicU32,
    /// The complement of the deadline, so that zero is "never".
    not_deadline: u64,
    parent: Option<NonNull<RawToken>>,
    /// Its place among its parent's listeners.
    link: Link<Listener>,
}

// SAFETY: the list is locked, and the other fields are atomic or fixed once the token is in use.
unsafe impl Send for RawToken {}
// SAFETY: as above.
unsafe impl Sync for RawToken {}

impl RawToken {
    const_fn! {
        /// A token that cancels itself at `deadline`.
        pub fn new(deadline: Deadline) -> Self {
            Self {
                listeners: List::new(),
                cancelled: AtomicU32::new(0),
                not_deadline: !deadline.as_nanos(),
                parent: None,
                link: Link::new(Listener::Nobody),
            }
        }
    }

    /// Makes a new token be cancelled whenever `parent` is.
    ///
    /// # Safety
    ///
    /// Nothing uses `token` yet, and both stay where they are until it is [retired](Self::retire).
    pub unsafe fn nest(token: NonNull<Self>, parent: &Self) {
        // SAFETY: the caller's promise.
        unsafe {
            let new = &mut *token.as_ptr();
            new.not_deadline = new.not_deadline.max(parent.not_deadline);
            new.parent = Some(parent.into());
            new.link.value = Listener::Child(token);
            races::ignore(new);
            parent.listeners.push(&token.as_ref().link);
            if parent.was_cancelled() {
                token.as_ref().cancel();
            }
        }
    }

    /// Takes the token from its parent, unless a wait or a child still uses it.
    ///
    /// # Safety
    ///
    /// No other thread retires it at the same time, or starts to use it.
    pub unsafe fn retire(token: NonNull<Self>) -> bool {
        // SAFETY: the caller's promise. A parent outlives its children.
        unsafe {
            let mut in_use = false;
            token.as_ref().listeners.for_each(|_| in_use = true);
            if let Some(parent) = token.as_ref().parent.filter(|_| !in_use) {
                parent.as_ref().listeners.remove(&token.as_ref().link);
                (*token.as_ptr()).parent = None;
            }
            !in_use
        }
    }

    /// Forgets every waiter, in the child of a fork.
    ///
    /// # Safety
    ///
    /// The calling thread is the only one, and `tokens` includes the whole family of each.
    pub unsafe fn after_fork(tokens: impl Iterator<Item = NonNull<Self>> + Clone) {
        // SAFETY: the caller's promise.
        unsafe {
            tokens.clone().for_each(|token| token.as_ref().listeners.forget_members());
            for token in tokens.map(|token| token.as_ref()) {
                token.parent.inspect(|parent| parent.as_ref().listeners.push(&token.link));
            }
        }
    }

    /// Ends the present and future waits of this token and its descendants.
    #[inline(never)]
    pub fn cancel(&self) {
        let mut tasks = Vec::new();
        // Down the tree and back without recursion, holding the locks on the way to `token`.
        let mut token = self;
        // SAFETY: a list is walked while it is locked, and its listeners live while they are in it.
        unsafe {
            let mut at = token.lock_and_mark();
            loop {
                if let Some(link) = at {
                    at = link.next();
                    match link.value {
                        Listener::Nobody => {}
                        Listener::Sleeper(semaphore) => semaphore.as_ref().interrupt(),
                        Listener::Other(interrupt, context) => interrupt(context),
                        Listener::Task(waker) => tasks.push(waker.as_ref().take()),
                        Listener::Child(child) => {
                            token = child.as_ref();
                            at = token.lock_and_mark();
                        }
                    }
                } else if std::ptr::eq(token, self) {
                    break;
                } else {
                    let child = token;
                    (token, at) =
                        (child.parent.expect("a child has a parent").as_ref(), child.link.next());
                    child.listeners.lock.raise();
                }
            }
        }
        self.listeners.lock.raise();
        tasks.into_iter().for_each(Due::send);
    }

    /// # Safety
    ///
    /// The caller keeps the listeners locked for `'a`, and then unlocks them.
    unsafe fn lock_and_mark<'a>(&self) -> Option<&'a Link<Listener>> {
        self.listeners.lock.lower();
        races::ignore(self);
        races::release(self);
        // Release: pairs with `was_cancelled`.
        self.cancelled.store(1, Release);
        // SAFETY: the caller keeps the lock for as long as it uses the link.
        unsafe { self.listeners.first() }
    }

    /// Undoes any cancellation so far, of a token that the library uses to wake a thread.
    pub(crate) fn reset(&self) {
        let _locked = self.listeners.lock.lock();
        self.cancelled.store(0, Relaxed);
    }

    /// Sleeps until it is cancelled, or until `deadline`.
    pub fn sleep(&self, deadline: Deadline) {
        let (never, end) = (Semaphore::lowered(), deadline.min(self.deadline()));
        races::ignore(&never);
        self.interrupting(&never, || never.lower_unless(end, false, || self.was_cancelled()));
    }

    /// [Sleeps](Self::sleep), and says whether it is cancelled. It cannot be retired until that is known.
    pub fn wait(&self, deadline: Deadline) -> bool {
        self.in_use_during(|| {
            self.sleep(deadline);
            self.is_cancelled()
        })
    }

    /// Keeps the token from being retired during `work`.
    pub(super) fn in_use_during<R>(&self, work: impl FnOnce() -> R) -> R {
        self.listeners.with_member(Listener::Nobody, work)
    }

    /// Has a cancellation interrupt `semaphore` during `sleep`.
    pub(super) fn interrupting<R>(&self, semaphore: &Semaphore, sleep: impl FnOnce() -> R) -> R {
        self.listeners.with_member(Listener::Sleeper(semaphore.into()), sleep)
    }

    /// Has a cancellation call `interrupt` during `sleep`, on the cancelling thread. It must not block.
    #[cfg(all(target_os = "linux", target_env = "gnu", not(loom)))]
    pub(crate) fn calling<F: Fn() + Sync, R>(&self, interrupt: &F, sleep: impl FnOnce() -> R) -> R {
        unsafe extern "C" fn call<F: Fn()>(interrupt: *const ()) {
            // SAFETY: it is an `F`, which lives while it is a listener.
            unsafe { (*interrupt.cast::<F>())() }
        }
        let listener = Listener::Other(call::<F>, std::ptr::from_ref(interrupt).cast());
        self.listeners.with_member(listener, sleep)
    }

    pub(super) fn was_cancelled(&self) -> bool {
        // Acquire: pairs with `lock_and_mark`.
        self.cancelled.load(Acquire) != 0
    }

    /// Whether it has been cancelled, or its deadline has passed.
    #[inline(never)]
    pub fn is_cancelled(&self) -> bool {
        if !self.was_cancelled() {
            return self.deadline().has_passed();
        }
        // Outwait the canceller, because the caller may now free the token.
        drop(self.listeners.lock.lock());
        races::acquire(self);
        true
    }

    /// The token that it is nested in.
    pub fn parent(&self) -> Option<NonNull<Self>> {
        self.parent
    }

    /// When it cancels itself.
    pub fn deadline(&self) -> Deadline {
        Deadline::from_nanos(!self.not_deadline)
    }
}

/// A task's place among a token's listeners, until it is dropped.
pub(crate) struct Subscription {
    token: NonNull<RawToken>,
    link: NonNull<Link<Listener>>,
}

impl Subscription {
    /// # Safety
    ///
    /// The token and the slot stay where they are until this is dropped, or for good if it never is.
    pub(crate) unsafe fn new(token: &RawToken, waker: &WakerSlot) -> Self {
        let link = NonNull::from(Box::leak(Box::new(Link::new(Listener::Task(waker.into())))));
        // SAFETY: the link is new, and only `drop` frees it.
        unsafe { token.listeners.push(link.as_ref()) };
        Self { token: token.into(), link }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        // SAFETY: `new` made the box and put it in this list, which is still there.
        unsafe {
            self.token.as_ref().listeners.remove(self.link.as_ref());
            drop(Box::from_raw(self.link.as_ptr()));
        }
    }
}
