//! What becomes of a daemon thread that is in this module when the interpreter exits.
//!
//! Before Python 3.14, a thread that asks for the GIL during finalization is ended on the spot, and
//! any Python code may ask. Our frames must not be unwound, which aborts the process, or freed,
//! since a region's queue may point into them. So the thread is parked for good, as 3.14 does itself.
//!
//! | system | how a thread is ended | where it parks |
//! |---|---|---|
//! | glibc, FreeBSD | its stack is unwound | when the unwinder reaches a frame of ours |
//! | musl, macOS | its thread-locals are destroyed | in one of those, if it has ever waited |
//! | Windows | likewise, under the loader's lock | nowhere, since exit needs that lock |

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

static EXITING: AtomicBool = AtomicBool::new(false);

/// Call when exit handlers have begun, so that any thread but the main one may soon be stopped.
pub(crate) fn begin(py: pyo3::Python<'_>) {
    // From here on the answer may be needed where Python cannot be asked.
    super::threads::is_main(py);
    EXITING.store(true, SeqCst);
}

/// Whether [`begin`] has been called. Both are `SeqCst`, for callers to pair with.
pub(crate) fn has_begun() -> bool {
    EXITING.load(SeqCst)
}

/// Whether the other threads can no longer run Python code.
pub(crate) fn is_finalizing() -> bool {
    // SAFETY: any thread may ask at any time. It turns false as finalization starts.
    unsafe { pyo3::ffi::Py_IsInitialized() == 0 }
}

#[cfg(unix)]
fn park_unless_main() {
    while !super::threads::is_known_as_main() {
        // SAFETY: it has no preconditions.
        unsafe { libc::pause() };
    }
}

/// Rust's personality routine calls this for each frame of this module, before it runs anything
/// there, because build.rs has the linker put it in place of the unwinder's function. So it covers
/// every way in, PyO3's wrappers included, and costs nothing until a stack is unwound.
#[cfg(thread_exit_unwinds)]
#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap__Unwind_GetLanguageSpecificData(
    context: *mut libc::c_void,
) -> *mut libc::c_void {
    unsafe extern "C" {
        fn __real__Unwind_GetLanguageSpecificData(context: *mut libc::c_void) -> *mut libc::c_void;
    }

    if (has_begun() || is_finalizing()) && !std::thread::panicking() {
        park_unless_main();
    }
    // SAFETY: the argument is the caller's own.
    unsafe { __real__Unwind_GetLanguageSpecificData(context) }
}

/// Call before a region's queue gets a pointer into this thread's stack.
#[inline]
pub(crate) fn protect_stack() {
    #[cfg(all(unix, not(thread_exit_unwinds)))]
    {
        struct Parker;
        impl Drop for Parker {
            fn drop(&mut self) {
                if is_finalizing() {
                    park_unless_main();
                }
            }
        }
        thread_local!(static PARKER: Parker = const { Parker });
        _ = PARKER.try_with(|_| ());
    }
}
