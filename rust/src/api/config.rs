//! Giving a region a name, an invariant and counters.

use std::fmt;

use super::closures::{InvariantFn, erase_invariant};
use super::region::Region;
use crate::call::Error;
use crate::raw::Settings;

/// A region's optional name, invariant and counters.
///
/// ```
/// use whenlock::{Config, Region};
///
/// let balance = Region::new(10);
/// balance.configure(Config::new().name("balance").invariant(|n| *n >= 0).counters())?;
/// *balance.when(|n| *n >= 4)? -= 4;
/// assert_eq!(balance.counters().unwrap().entries, 1);
/// # Ok::<(), whenlock::Error>(())
/// ```
#[must_use]
pub struct Config<'a, T> {
    name: Option<&'a str>,
    invariant: Option<InvariantFn<T>>,
    counters: bool,
}

impl<'a, T> Config<'a, T> {
    /// None of the three.
    pub const fn new() -> Self {
        Self { name: None, invariant: None, counters: false }
    }

    /// Names the region in dumps and in check mode's reports.
    ///
    /// ```
    /// whenlock::Region::new(0).configure(whenlock::Config::new().name("balance"))?;
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    pub fn name(self, name: &'a str) -> Self {
        Self { name: Some(name), ..self }
    }

    /// Has `invariant` checked whenever a writer's body ends or waits from inside. If it is false or
    /// panics, the thread that supplied the body panics, and the region stays usable.
    ///
    /// ```
    /// whenlock::Region::new(0).configure(whenlock::Config::new().invariant(|n| *n >= 0))?;
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    pub fn invariant(self, invariant: impl Fn(&T) -> bool + Send + Sync + 'static) -> Self {
        Self { invariant: Some(Box::new(invariant)), ..self }
    }

    /// Has the region keep [`Counters`](crate::Counters).
    ///
    /// ```
    /// whenlock::Region::new(0).configure(whenlock::Config::new().counters())?;
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    pub fn counters(self) -> Self {
        Self { counters: true, ..self }
    }
}

impl<T> Default for Config<'_, T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> fmt::Debug for Config<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("name", &self.name)
            .field("counters", &self.counters)
            .finish_non_exhaustive()
    }
}

impl<T> Region<T> {
    /// Gives the region a [`Config`]. It can be done once, at any time. Calls that are already
    /// waiting are neither checked nor counted.
    ///
    /// ```
    /// static JOBS: whenlock::Region<Vec<u32>> = whenlock::Region::new(Vec::new());
    /// JOBS.configure(whenlock::Config::new().name("jobs"))?;
    /// assert_eq!(JOBS.name(), Some("jobs"));
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Busy`] if the region has been configured before.
    pub fn configure(&self, config: Config<'_, T>) -> Result<(), Error> {
        let Config { name, invariant, counters } = config;
        let invariant = invariant.map(erase_invariant);
        self.raw.configure(Settings { name, invariant, counters }).then_some(()).ok_or(Error::Busy)
    }
}
