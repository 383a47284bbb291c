//! Looking into a region without entering it.

use std::fmt;
use std::time::Duration;

use super::region::Region;
use crate::engines::Engine;
use crate::raw::ByAddress;
use crate::watch::Counters;

/// Other threads may have changed any of these answers by the time you look, except for
/// [`is_held_by_me`](Self::is_held_by_me).
impl<T: ?Sized> Region<T> {
    /// Whether [`close`](Self::close) has been called.
    ///
    /// ```
    /// assert!(!whenlock::Region::new(()).is_closed());
    /// ```
    pub fn is_closed(&self) -> bool {
        self.raw.is_closed()
    }

    /// Whether anybody is inside.
    ///
    /// ```
    /// assert!(!whenlock::Region::new(()).is_held());
    /// ```
    pub fn is_held(&self) -> bool {
        self.raw.is_held()
    }

    /// Whether the calling thread is inside. A task's hold belongs to no thread.
    ///
    /// ```
    /// let region = whenlock::Region::new(());
    /// let _held = region.enter();
    /// assert!(region.is_held_by_me());
    /// ```
    pub fn is_held_by_me(&self) -> bool {
        self.raw.my_hold().is_some()
    }

    /// How many calls stand in line.
    ///
    /// ```
    /// assert_eq!(whenlock::Region::new(()).waiting(), 0);
    /// ```
    pub fn waiting(&self) -> usize {
        self.raw.waiting() as usize
    }

    /// The region's engine.
    ///
    /// ```
    /// assert_eq!(whenlock::Region::new(()).engine(), whenlock::Engine::Relay);
    /// ```
    pub fn engine(&self) -> Engine {
        self.raw.engine()
    }

    /// The name from its [`Config`](crate::Config).
    ///
    /// ```
    /// assert_eq!(whenlock::Region::new(()).name(), None);
    /// ```
    pub fn name(&self) -> Option<&str> {
        self.raw.name()
    }

    /// Its counters, if its [`Config`](crate::Config) asks for them.
    ///
    /// ```
    /// assert_eq!(whenlock::Region::new(()).counters(), None);
    /// ```
    pub fn counters(&self) -> Option<Counters> {
        self.raw.counters()
    }

    /// The holder, and each waiter with how long it has waited, as text for a person to read.
    ///
    /// ```
    /// assert!(whenlock::Region::new(()).dump().contains("not held, 0 waiting"));
    /// ```
    pub fn dump(&self) -> String {
        self.raw.dump(&ByAddress)
    }
}

/// Shows the state only if the region can be entered without waiting.
impl<T: ?Sized + fmt::Debug> fmt::Debug for Region<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Region");
        fields.field("engine", &self.engine()).field("closed", &self.is_closed());
        match self.enter_for(Duration::ZERO) {
            Ok(held) => fields.field("state", &held).finish(),
            Err(_) => fields.finish_non_exhaustive(),
        }
    }
}
