use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::Duration;

use whenlock::Region;

/// For a wait that is meant to time out.
pub const SHORT: Duration = Duration::from_millis(5);
/// For a wait that is not: longer than the watchdog allows.
pub const LONG: Duration = Duration::from_secs(3600);

/// Makes two watched tests of a function that takes an engine.
macro_rules! on_both_engines {
    ($name:ident) => {
        mod $name {
            #[test]
            fn relay() {
                crate::support::watched(|| super::$name(whenlock::Engine::Relay));
            }

            #[test]
            fn rem() {
                crate::support::watched(|| super::$name(whenlock::Engine::Rem));
            }
        }
    };
}

/// Runs `test`, and aborts the process if it hangs.
pub fn watched<R>(test: impl FnOnce() -> R) -> R {
    let name = thread::current().name().unwrap_or("a test").to_owned();
    let seconds = std::env::var("WATCHDOG_SECONDS").map_or(120, |seconds| seconds.parse().unwrap());
    let patience = Duration::from_secs(seconds);
    let (_finished, watching) = mpsc::channel::<()>();
    thread::spawn(move || {
        if watching.recv_timeout(patience) == Err(mpsc::RecvTimeoutError::Timeout) {
            use std::io::Write;
            let _ = writeln!(std::io::stderr(), "{name} hangs");
            std::process::abort();
        }
    });
    test()
}

/// Waits for something that has no event of its own. The watchdog bounds it.
pub fn until(mut happened: impl FnMut() -> bool) {
    while !happened() {
        thread::sleep(Duration::from_micros(50));
    }
}

/// Starts `call`, which must find its guard false, and returns once it stands in line.
pub fn waiter<'scope, T, R: Send + 'scope>(
    threads: &'scope Scope<'scope, '_>,
    region: &Region<T>,
    call: impl FnOnce() -> R + Send + 'scope,
) -> ScopedJoinHandle<'scope, R> {
    let before = region.waiting();
    let handle = threads.spawn(call);
    until(|| region.waiting() > before);
    drop(region.enter());
    handle
}

/// A one-way signal between two threads.
#[derive(Default)]
pub struct Event(std::sync::OnceLock<()>);

impl Event {
    pub fn set(&self) {
        self.0.get_or_init(|| ());
    }

    pub fn wait(&self) {
        self.0.wait();
    }

    pub fn is_set(&self) -> bool {
        self.0.get().is_some()
    }
}

pub fn is_idle<T>(region: &Region<T>) -> bool {
    !region.is_held() && region.waiting() == 0
}

/// Keeps `region` busy until `done`, with two threads that enter again as soon as they have left.
pub fn hogs<'scope, T: Send>(
    threads: &'scope Scope<'scope, '_>,
    region: &'scope Region<T>,
    done: &'scope AtomicBool,
) {
    for _ in 0..2 {
        threads.spawn(|| {
            while !done.load(Relaxed) {
                let _inside = region.enter().unwrap();
                thread::sleep(Duration::from_micros(500));
            }
        });
    }
    until(|| region.is_held());
}
