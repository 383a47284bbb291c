//! A descriptor for an event loop to watch. It is a timer, so one serves for wake-ups and deadlines.

#![allow(unsafe_code, reason = "system calls")]

pub(crate) use self::system::Descriptor;

#[cfg(all(unix, not(loom)))]
mod system {
    use std::io;
    use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

    use crate::sys::unix::keeping_errno;

    pub(crate) struct Descriptor(OwnedFd);

    impl Descriptor {
        /// One that is not readable, and that `exec` closes.
        pub(crate) fn new() -> io::Result<Self> {
            match open() {
                -1 => Err(io::Error::last_os_error()),
                // SAFETY: it has just been opened.
                number => Ok(Self(unsafe { OwnedFd::from_raw_fd(number) })),
            }
        }

        pub(crate) fn number(&self) -> i32 {
            self.0.as_raw_fd()
        }

        /// Makes it readable from `time` on, which may have passed, or never. It is not before then.
        pub(crate) fn set(&self, time: Option<u64>) {
            keeping_errno(|| set_timer(self.number(), time));
        }
    }

    #[cfg(target_os = "linux")]
    fn open() -> i32 {
        // SAFETY: it has no preconditions.
        unsafe {
            libc::timerfd_create(libc::CLOCK_MONOTONIC, libc::TFD_CLOEXEC | libc::TFD_NONBLOCK)
        }
    }

    #[cfg(target_os = "linux")]
    fn set_timer(timer: i32, time: Option<u64>) {
        // SAFETY: zero bytes are a setting, which stops the timer. The kernel only reads it.
        unsafe {
            let mut setting: libc::itimerspec = std::mem::zeroed();
            if let Some(time) = time.and_then(|time| crate::sys::unix::timespec(time.max(1))) {
                setting.it_value = time;
            }
            libc::timerfd_settime(timer, libc::TFD_TIMER_ABSTIME, &setting, std::ptr::null_mut());
        }
    }

    #[cfg(not(target_os = "linux"))]
    fn open() -> i32 {
        // SAFETY: neither call has preconditions.
        unsafe {
            let queue = libc::kqueue();
            if queue != -1 {
                libc::fcntl(queue, libc::F_SETFD, libc::FD_CLOEXEC);
            }
            queue
        }
    }

    /// A kernel queue is readable while it has an event, and nobody takes this one out.
    #[cfg(not(target_os = "linux"))]
    fn set_timer(queue: i32, time: Option<u64>) {
        // SAFETY: zero bytes are an event. The kernel only reads it.
        let change = |flags, nanos: u64| unsafe {
            let mut event: libc::kevent = std::mem::zeroed();
            (event.filter, event.flags) = (libc::EVFILT_TIMER, flags);
            (event.fflags, event.data) = (libc::NOTE_NSECONDS, nanos.min(i64::MAX as u64) as _);
            libc::kevent(queue, &event, 1, std::ptr::null_mut(), 0, std::ptr::null());
        };
        change(libc::EV_DELETE, 0);
        if let Some(time) = time {
            let left = time.saturating_sub(crate::sys::unix::now());
            change(libc::EV_ADD | libc::EV_ONESHOT, left.max(1));
        }
    }
}

#[cfg(not(all(unix, not(loom))))]
mod system {
    use std::io;

    pub(crate) enum Descriptor {}

    impl Descriptor {
        pub(crate) fn new() -> io::Result<Self> {
            Err(io::ErrorKind::Unsupported.into())
        }

        pub(crate) fn number(&self) -> i32 {
            match *self {}
        }

        pub(crate) fn set(&self, _: Option<u64>) {}
    }
}
