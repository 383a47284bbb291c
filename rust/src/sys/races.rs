//! Tells race detectors what a region orders: ThreadSanitizer, and Valgrind's Helgrind and DRD.
//!
//! None of them understands the atomics of an ordinary build of this library, so each would report
//! every use of a region as a race. Valgrind also watches the library's own memory, which it has to
//! be told to [`ignore`]. In any other program these notes do nothing.

#![allow(unsafe_code, reason = "weak symbols, and Valgrind's instruction sequence")]

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

type Hook = Option<unsafe extern "C" fn(usize)>;

// An instrumented build must not use the hooks, or they would hide its own mistakes.
#[cfg(all(any(target_os = "linux", target_os = "freebsd"), not(instrumented)))]
mod tsan {
    // Stable Rust has no weak references, but the assembler does.
    std::arch::global_asm!(
        ".weak __tsan_acquire, __tsan_release, whenlock_tsan_hooks",
        ".hidden whenlock_tsan_hooks",
        ".pushsection .data.rel.ro.whenlock_tsan_hooks, \"aw\"",
        ".balign 8",
        "whenlock_tsan_hooks: .dc.a __tsan_acquire, __tsan_release",
        ".popsection",
    );
    unsafe extern "C" {
        #[link_name = "whenlock_tsan_hooks"]
        pub(super) safe static HOOKS: [super::Hook; 2];
    }
}

#[cfg(not(all(any(target_os = "linux", target_os = "freebsd"), not(instrumented))))]
mod tsan {
    pub(super) static HOOKS: [super::Hook; 2] = [None; 2];
}

// Helgrind's client requests, which DRD answers too.
const HELGRIND: usize = (b'H' as usize) << 24 | (b'G' as usize) << 16 | 256;
const HAPPENS_BEFORE: usize = HELGRIND + 33;
const HAPPENS_AFTER: usize = HELGRIND + 34;
const STOP_CHECKING: usize = HELGRIND + 39;

/// Makes a client request, and returns whether a tool answered it.
#[cold]
#[inline(never)]
#[cfg_attr(not(any(target_arch = "x86_64", target_arch = "aarch64")), allow(unused))]
fn ask_valgrind(request: usize, address: usize, length: usize) -> bool {
    let (arguments, mut unanswered) = ([request, address, length, 0, 0, 0], 1usize);
    // Valgrind looks for these rotations, which add up to whole turns, and the idle move after them.
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a processor changes only its flags. Valgrind reads the arguments, and sets the answer.
    unsafe {
        std::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") &arguments, inout("rdx") unanswered, options(nostack),
        );
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        std::arch::asm!(
            "ror x12, x12, #3", "ror x12, x12, #13", "ror x12, x12, #51", "ror x12, x12, #61",
            "orr x10, x10, x10",
            in("x4") &arguments, inout("x3") unanswered, options(nostack),
        );
    }
    unanswered == 0
}

/// Whether a race detector is watching this process.
#[inline]
pub(crate) fn are_detected() -> bool {
    const NO: u8 = 0;
    const YES: u8 = 1;
    const UNKNOWN: u8 = 2;
    static ANSWER: AtomicU8 = AtomicU8::new(UNKNOWN);

    #[cold]
    #[inline(never)]
    fn find_out() -> bool {
        // The question is also a request to ignore the races on its answer.
        let valgrind = ask_valgrind(STOP_CHECKING, ANSWER.as_ptr().addr(), 1);
        let detected = valgrind || tsan::HOOKS[0].is_some();
        ANSWER.store(if detected { YES } else { NO }, Relaxed);
        detected
    }

    match ANSWER.load(Relaxed) {
        NO => false,
        answer => answer == YES || find_out(),
    }
}

#[cold]
#[inline(never)]
fn note(hook: Hook, request: usize, address: usize) {
    if let Some(hook) = hook {
        // SAFETY: the hooks take any address, and do not read it.
        unsafe { hook(address) }
    }
    // DRD remembers the address after the object is gone. No later mutex can be at an odd one.
    ask_valgrind(request, address | 1, 0);
}

/// What follows comes after every [`release`] of `object` so far.
#[inline]
pub(crate) fn acquire<T: ?Sized>(object: &T) {
    if are_detected() {
        note(tsan::HOOKS[0], HAPPENS_AFTER, std::ptr::from_ref(object).addr());
    }
}

/// What came before comes before every later [`acquire`] of `object`.
#[inline]
pub(crate) fn release<T: ?Sized>(object: &T) {
    if are_detected() {
        note(tsan::HOOKS[1], HAPPENS_BEFORE, std::ptr::from_ref(object).addr());
    }
}

/// Comes before other threads get the value of an `Arc`, any of which may be the one to free it. Its destructor
/// must then [`acquire`] it.
#[inline]
pub(crate) fn share<T>(shared: &T) {
    /// An `Arc` has its two counts just ahead of its value.
    const COUNTS: usize = 2 * size_of::<usize>();

    if are_detected() {
        let counts = COUNTS.next_multiple_of(align_of::<T>());
        let start = std::ptr::from_ref(shared).addr() - counts;
        ask_valgrind(STOP_CHECKING, start, counts + size_of::<T>());
        release(shared);
    }
}

/// Stops Valgrind from looking for races on `object`, until its memory is allocated again. Call it
/// before another thread can use something that the library orders by its own means.
#[inline]
pub(crate) fn ignore<T: ?Sized>(object: &T) {
    if are_detected() {
        ask_valgrind(STOP_CHECKING, std::ptr::from_ref(object).addr(), size_of_val(object));
    }
}
