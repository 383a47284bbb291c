//! What whenlock needs from an operating system, one file for each. It imports no other layer.
//!
//! | function | does |
//! |---|---|
//! | `wait` | sleeps while a word has a value, and says whether a wake-up may have ended the sleep |
//! | `wake_one`, `wake_all` | end such sleeps, by address alone: the word may be gone by now |
//! | `wait_shared`, `wake_one_shared`, `wake_all_shared` | the same between processes, on Linux only |
//! | `now` | reads the monotonic clock, in nanoseconds. A sleep may be given such a time to end at. |
//! | `yield_now` | offers the CPU to another thread |
//! | `thread_id` | names this thread: not 0, a multiple of 4, the same in every copy of the library |
//! | `thread_handle` | turns such a name into the one that the system and its debuggers use |
//! | `Descriptor` | is something for `poll` to watch, which turns readable at a given time. Windows has none. |
//! | `keeping_errno` | runs other code, and then restores `errno` or Windows' last error |
//! | `switch` | says whether an environment variable starts with other than `0`, unless it is unset or empty |
//! | `cpu_count` | says how many CPUs this process may use. Only Linux is asked. |
//!
//! None of them changes `errno` or Windows' last error, and none is a cancellation point.
//!
//! | system | sleeps in | clock | a wake-up of high [`Priority`] wakes |
//! |---|---|---|---|
//! | Linux | `futex` | `CLOCK_MONOTONIC` | the first sleeper of that priority |
//! | FreeBSD | `_umtx_op` | `CLOCK_MONOTONIC` | every sleeper |
//! | macOS 14.4 | `os_sync_wait_on_address` | `CLOCK_UPTIME_RAW` | every sleeper |
//! | Windows 8 | `WaitOnAddress` | `QueryPerformanceCounter` | every sleeper |
//!
//! Only Linux keeps the priorities apart. Elsewhere a normal wake-up may reach a sleeper of high
//! priority, and `wait` also says yes when the word did not have the value.

pub(crate) mod atomics;
mod cpu;
mod priority;
pub(crate) mod races;

pub(crate) use cpu::*;
pub(crate) use priority::Priority;

#[cfg(all(target_os = "linux", not(loom)))]
mod linux;
#[cfg(all(target_os = "linux", not(loom)))]
pub(crate) use linux::*;

#[cfg(all(target_os = "freebsd", not(loom)))]
mod freebsd;
#[cfg(all(target_os = "freebsd", not(loom)))]
pub(crate) use freebsd::*;

#[cfg(all(target_os = "macos", not(loom)))]
mod macos;
#[cfg(all(target_os = "macos", not(loom)))]
pub(crate) use macos::*;

#[cfg(all(unix, not(loom)))]
mod unix;
#[cfg(all(unix, not(loom)))]
pub(crate) use unix::*;

mod descriptor;
pub(crate) use descriptor::Descriptor;

#[cfg(all(windows, not(loom)))]
mod windows;
#[cfg(all(windows, not(loom)))]
pub(crate) use windows::*;

#[cfg(loom)]
pub(crate) fn keeping_errno<R>(call: impl FnOnce() -> R) -> R {
    call()
}

#[cfg(loom)]
pub(crate) mod model;
#[cfg(loom)]
pub(crate) use model::*;

#[cfg(not(any(target_os = "linux", target_os = "freebsd", target_os = "macos", windows)))]
compile_error!("whenlock runs on Linux, FreeBSD, macOS and Windows only");
