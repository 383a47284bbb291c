//! Measures one run.

use std::time::Instant;

/// The CPU time in nanoseconds, the sleeps, and the other context switches.
fn readings() -> [f64; 3] {
    // SAFETY: zero bytes are a `rusage`, and it is writable.
    let used = unsafe {
        let mut used = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut used);
        used
    };
    let nanos = |time: libc::timeval| time.tv_sec as f64 * 1e9 + time.tv_usec as f64 * 1e3;
    [nanos(used.ru_utime) + nanos(used.ru_stime), used.ru_nvcsw as f64, used.ru_nivcsw as f64]
}

pub struct Stopwatch(Instant, [f64; 3]);

impl Stopwatch {
    pub fn start() -> Self {
        Self(Instant::now(), readings())
    }

    /// The costs of one entry, as the members of a JSON object.
    pub fn stop(self, entries: usize) -> String {
        let (wall, after, entries) = (self.0.elapsed(), readings(), entries as f64);
        let [cpu, sleeps, preemptions] = std::array::from_fn(|i| (after[i] - self.1[i]) / entries);
        format!(
            r#""entries": {entries}, "wall_ns": {}, "cpu_ns": {cpu}, "sleeps": {sleeps}, "preemptions": {preemptions}"#,
            wall.as_nanos() as f64 / entries
        )
    }
}
