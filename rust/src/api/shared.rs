//! A region that processes share.

#![allow(unsafe_code, reason = "the state is raw memory")]

use std::io::{self, ErrorKind};
use std::ops::{Deref, DerefMut};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::NonNull;
use std::time::Duration;
use std::{fmt, thread};

use super::condition::{Condition, FieldKey, Options, Test};
use super::field;
use super::held::Held;
use super::region::Region;
use crate::call::Error;
use crate::raw::{Native, RawRegion, Refusal};

/// A region and its bytes of state, shared between processes, any of which may be killed at any
/// moment. It needs Linux with glibc.
///
/// After a death inside a body, every way in fails with [`Error::OwnerDied`] until somebody has
/// called [`repair`](Self::repair).
///
/// ```
/// # #[cfg(all(target_os = "linux", target_env = "gnu"))] {
/// use whenlock::SharedRegion;
///
/// let name = format!("whenlock-example-{}", std::process::id());
/// let region = SharedRegion::create(&name, 1)?;
/// let elsewhere = SharedRegion::open(&name)?; // as another process would
/// SharedRegion::unlink(&name)?;
///
/// region.run(|_| true, |bytes| bytes[0] = 7)?;
/// assert_eq!(elsewhere.run(|bytes| bytes[0] != 0, |bytes| bytes[0])?, 7);
/// # } Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct SharedRegion(Region<Bytes>);

struct Bytes(NonNull<[u8]>);

// SAFETY: it stands for a `&mut [u8]` that the region's holder may use.
unsafe impl Send for Bytes {}

impl Bytes {
    fn get(&self) -> &[u8] {
        // SAFETY: only the holder can reach a `Bytes`, and the handle keeps the memory mapped.
        unsafe { self.0.as_ref() }
    }
}

/// `condition`, for `region`. The shared engine makes a guard of any key
/// but a field.
fn on_bytes(
    mut condition: Condition<[u8], impl FnMut(&[u8]) -> bool + Send>,
    region: &RawRegion,
) -> Result<Condition<Bytes, impl FnMut(&Bytes) -> bool + Send>, Error> {
    if let Test::Field(FieldKey { offset, .. }, relation, target) = condition.0 {
        let address = region.shared_field(offset).ok_or(Error::Invalid)?.addr().get();
        let read = |bytes: &Bytes, offset| field::read(bytes.get(), offset);
        return Ok(Condition(Test::Field(FieldKey { offset, read, address }, relation, target)));
    }
    Ok(Condition::guard(move |bytes: &Bytes| {
        condition.goal().is_met_by(condition.evaluate(bytes.get()))
    }))
}

impl From<Refusal> for io::Error {
    fn from(refusal: Refusal) -> Self {
        let kind = match refusal {
            Refusal::System(errno) => return Self::from_raw_os_error(errno),
            Refusal::Invalid => ErrorKind::InvalidInput,
            Refusal::Unsupported | Refusal::OtherNamespace => ErrorKind::Unsupported,
            _ => ErrorKind::InvalidData,
        };
        Self::new(kind, refusal.to_string())
    }
}

impl SharedRegion {
    /// How many bytes of [your own](Self::create_in) memory come before the state.
    pub const HEADER_SIZE: usize = crate::raw::HEADER_SIZE;

    fn over(raw: RawRegion) -> Self {
        let bytes = Bytes(raw.shared_state().expect("the handle is on a shared region"));
        Self(Region { raw, state: bytes.into() })
    }

    /// Opens the region of that name, and makes it first if there is none, with `size` zero bytes of
    /// state that only this user can open. Racing creators get one region. It lasts until it is
    /// [unlinked](Self::unlink).
    ///
    /// ```no_run
    /// let counters = whenlock::SharedRegion::create("counters", 4096)?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`ErrorKind::InvalidData`] if the name has something else, or a region of another size.
    /// [`ErrorKind::Unsupported`] if processes of another PID namespace have it open.
    pub fn create(name: &str, size: usize) -> io::Result<Self> {
        Ok(Self::over(RawRegion::open(name.as_bytes(), Some(size), true)?.0))
    }

    /// Opens the region of that name.
    ///
    /// ```
    /// assert!(whenlock::SharedRegion::open("no such region").is_err());
    /// ```
    pub fn open(name: &str) -> io::Result<Self> {
        Ok(Self::over(RawRegion::open(name.as_bytes(), None, false)?.0))
    }

    /// Removes a region's name. Those who have it open go on using it.
    ///
    /// ```
    /// assert!(whenlock::SharedRegion::unlink("no such region").is_err());
    /// ```
    pub fn unlink(name: &str) -> io::Result<()> {
        Ok(RawRegion::unlink(name.as_bytes())?)
    }

    /// Like [`create`](Self::create), in memory that the caller has mapped, at any address in each
    /// process. If it starts with [`HEADER_SIZE`](Self::HEADER_SIZE) zero bytes, they become a
    /// region. The rest is the state.
    ///
    /// ```
    /// # #[cfg(all(target_os = "linux", target_env = "gnu"))] {
    /// let mut memory = [0u64; 17];
    /// // SAFETY: the memory outlives the region, and is used for nothing else.
    /// let region = unsafe { whenlock::SharedRegion::create_in(memory.as_mut_ptr().cast(), 136) }?;
    /// assert_eq!(region.run(|_| true, |bytes| bytes.len())?, 8);
    /// # } Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Safety
    ///
    /// The memory stays mapped while this value exists, and every process uses it only from inside
    /// the region.
    pub unsafe fn create_in(memory: *mut u8, size: usize) -> io::Result<Self> {
        // SAFETY: the caller's promise.
        Ok(Self::over(unsafe { RawRegion::attach(memory, size, true) }?))
    }

    /// Uses the region that somebody has [created](Self::create_in) in this memory.
    ///
    /// ```
    /// let mut blank = [0u64; 17];
    /// // SAFETY: the memory outlives the call.
    /// assert!(unsafe { whenlock::SharedRegion::attach(blank.as_mut_ptr().cast(), 136) }.is_err());
    /// ```
    ///
    /// # Safety
    ///
    /// As for [`create_in`](Self::create_in).
    pub unsafe fn attach(memory: *mut u8, size: usize) -> io::Result<Self> {
        // SAFETY: the caller's promise.
        Ok(Self::over(unsafe { RawRegion::attach(memory, size, false) }?))
    }

    /// Runs `body` when `guard` is true, both on the calling thread, and returns its value.
    ///
    /// The body is a closure, because a hold that could be leaked would outlive its thread, and the
    /// kernel would then give the bytes to somebody else.
    ///
    /// ```
    /// # use whenlock::*;
    /// # fn example(region: &SharedRegion) -> Result<(), Error> {
    /// region.run(|bytes| bytes[0] > 0, |bytes| bytes[0] -= 1)?;
    /// # Ok(()) }
    /// ```
    pub fn run<R>(
        &self,
        guard: impl FnMut(&[u8]) -> bool + Send,
        body: impl FnOnce(&mut SharedHeld<'_>) -> R,
    ) -> Result<R, Error> {
        self.run_with(Condition::guard(guard), body, Options::new())
    }

    /// [`run`](Self::run), with any [`Condition`] and [`Options`].
    ///
    /// ```
    /// # use whenlock::*;
    /// # fn example(region: &SharedRegion) -> Result<(), Error> {
    /// let my_turn = Condition::equal(|bytes: &[u8]| bytes[0].into(), 7);
    /// region.run_with(my_turn, |bytes| bytes[0] += 1, Options::new().only_if())?;
    /// # Ok(()) }
    /// ```
    pub fn run_with<R>(
        &self,
        condition: Condition<[u8], impl FnMut(&[u8]) -> bool + Send>,
        body: impl FnOnce(&mut SharedHeld<'_>) -> R,
        options: Options<'_>,
    ) -> Result<R, Error> {
        let held = self.0.when_with(on_bytes(condition, &self.0.raw)?, options)?;
        Ok(body(&mut SharedHeld(held, &self.0.raw)))
    }

    /// If a process died inside, runs `repair` alone in the region, and marks the state sound.
    /// Returns `false` if there was nothing to repair. If `repair` panics, the state stays damaged.
    ///
    /// ```
    /// # use whenlock::*;
    /// # fn example(region: &SharedRegion) -> Result<(), Error> {
    /// while region.run(|_| true, |bytes| bytes[0] += 1) == Err(Error::OwnerDied) {
    ///     region.repair(|bytes| bytes.fill(0))?;
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Deadlock`] from inside: leave first.
    pub fn repair(&self, repair: impl FnOnce(&mut [u8])) -> Result<bool, Error> {
        self.repair_for(repair, Duration::MAX)
    }

    /// [`repair`](Self::repair), with a timeout.
    ///
    /// ```
    /// # use whenlock::*;
    /// # fn example(region: &SharedRegion) -> Result<(), Error> {
    /// region.repair_for(|bytes| bytes.fill(0), std::time::Duration::from_secs(1))?;
    /// # Ok(()) }
    /// ```
    pub fn repair_for(
        &self,
        repair: impl FnOnce(&mut [u8]),
        timeout: Duration,
    ) -> Result<bool, Error> {
        if self.0.is_held_by_me() {
            return Err(Error::Deadlock);
        }
        // It stays out here, so that it is not dropped inside the region if it is not needed.
        let mut repair = Some(repair);
        let mut outcome: thread::Result<Option<()>> = Ok(None);
        let repaired = self.0.raw.repair(timeout.into(), &Native, || {
            // SAFETY: this thread holds the region, and nothing else borrows the state.
            let bytes = unsafe { (*self.0.state.get()).0.as_mut() };
            outcome = catch_unwind(AssertUnwindSafe(|| repair.take().map(|repair| repair(bytes))));
            outcome.is_ok()
        });
        outcome.map_or_else(|panic| resume_unwind(panic), |_| Ok(repaired?.is_some()))
    }

    /// As [`Region::close`], for every process.
    ///
    /// ```
    /// # use whenlock::*;
    /// # fn example(region: &SharedRegion) -> Result<(), Error> {
    /// region.close();
    /// # Ok(()) }
    /// ```
    pub fn close(&self) {
        self.0.close();
    }

    /// As [`Region::close_and_drain`], for every process.
    ///
    /// ```
    /// # use whenlock::*;
    /// # fn example(region: &SharedRegion) -> Result<(), Error> {
    /// region.close_and_drain();
    /// # Ok(()) }
    /// ```
    pub fn close_and_drain(&self) {
        self.0.close_and_drain();
    }

    /// As [`Region::is_closed`].
    ///
    /// ```
    /// # use whenlock::*;
    /// # fn example(region: &SharedRegion) -> Result<(), Error> {
    /// assert!(!region.is_closed());
    /// # Ok(()) }
    /// ```
    pub fn is_closed(&self) -> bool {
        self.0.is_closed()
    }

    /// As [`Region::dump`], with the waiters of this handle.
    ///
    /// ```
    /// # fn example(region: &whenlock::SharedRegion) {
    /// eprintln!("{}", region.dump());
    /// # }
    /// ```
    pub fn dump(&self) -> String {
        self.0.dump()
    }
}

impl fmt::Debug for SharedRegion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedRegion").field("closed", &self.is_closed()).finish_non_exhaustive()
    }
}

/// Being inside a [`SharedRegion`]. It dereferences to the bytes.
pub struct SharedHeld<'r>(Held<'r, Bytes>, &'r RawRegion);

impl SharedHeld<'_> {
    /// As [`Held::wait`]. It comes back holding the region with [`Error::OwnerDied`] too.
    ///
    /// ```
    /// # use whenlock::*;
    /// # fn example(region: &SharedRegion) -> Result<(), Error> {
    /// region.run(|_| true, |held| held.wait(|bytes| bytes[0] > 0))??;
    /// # Ok(()) }
    /// ```
    pub fn wait(&mut self, guard: impl FnMut(&[u8]) -> bool + Send) -> Result<(), Error> {
        self.wait_with(Condition::guard(guard), Options::new())
    }

    /// [`wait`](Self::wait), with any [`Condition`] and [`Options`].
    ///
    /// ```
    /// # use whenlock::*;
    /// # fn example(region: &SharedRegion) -> Result<(), Error> {
    /// let filled = Condition::at_least(|bytes: &[u8]| bytes[0].into(), 1);
    /// region.run(|_| true, |held| held.wait_with(filled, Options::new()))??;
    /// # Ok(()) }
    /// ```
    pub fn wait_with(
        &mut self,
        condition: Condition<[u8], impl FnMut(&[u8]) -> bool + Send>,
        options: Options<'_>,
    ) -> Result<(), Error> {
        self.0.wait_with(on_bytes(condition, self.1)?, options)
    }
}

impl Deref for SharedHeld<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.get()
    }
}

impl DerefMut for SharedHeld<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `Bytes::get`.
        unsafe { self.0.0.as_mut() }
    }
}

impl fmt::Debug for SharedHeld<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}
