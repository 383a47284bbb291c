//! Hints to the processor, and about it.

#![allow(unsafe_code, reason = "an intrinsic")]

/// Asks for the cache line at `address`, which need not be mapped.
#[inline]
pub(crate) fn prefetch(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch cannot fault, and every x86-64 has it.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::without_provenance(address));
    }
    let _ = address;
}

#[cfg(any(not(target_os = "linux"), loom))]
pub(crate) fn cpu_count() -> Option<u32> {
    None
}

/// Has the compiler lay out the branch that calls this away from the usual path.
#[cold]
#[inline(always)]
pub(crate) fn seldom() {}
