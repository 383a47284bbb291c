//! Everything that looks at entries and exits without being needed for them: counters, the
//! invariant, check mode, and the notes for race detectors.
//!
//! The `raw` layer tells it of events, and it knows a region only as something [`Observed`]. It
//! imports [`crate::call`] and the layers below that.
//!
//! An entry that nobody watches pays one load of a static for all this, and an exit pays nothing.

mod check;
mod counters;
mod events;
mod name;
mod observed;
mod place;
mod process;
mod settings;
mod several;
mod watched;

pub use counters::Counters;
pub(crate) use events::*;
pub(crate) use name::{AsText, RegionName};
pub(crate) use observed::Observed;
pub(crate) use process::{is_checking, may_be_on};
pub use settings::{Invariant, Settings};
pub(crate) use settings::{SettingsSlot, StoredSettings};
pub(crate) use several::SeveralWatched;
pub(crate) use watched::Watched;
