//! What an ordered choice knows of the arms before the one that it has entered.
//!
//! It holds one region at a time, so an earlier arm may have turned true since its test. The entry stands
//! if there was a moment when this arm's region was as it is now, and every earlier arm was false:
//!
//! - this moment, if no writer has been in the earlier arms' regions since their tests;
//! - or an earlier entry to this arm, if no body has run here since, and the others were tested after it.

use super::one::One;
use crate::raw::region::RawRegion;

pub(super) struct Priority {
    /// For each arm, the count of exits from before it was last found false.
    false_at: Vec<Option<u32>>,
    /// The arm that was last entered, and its count of exits then.
    entered: Option<(usize, u32)>,
    /// An entry has been put off, and a body has run there before the next.
    pub(super) has_lost: bool,
    /// An earlier arm that needs another test. The choice waits for that region, and not for later arms.
    pub(super) doubted: Option<usize>,
}

/// Whether no other writer is in `region`, and no post waits to be. The caller holds `held`. Ask before
/// reading the count of exits, which a writer raises before it gives the region up.
pub(crate) fn has_no_writer(region: &RawRegion, held: &RawRegion) -> bool {
    let engine = region.engine_ref();
    std::ptr::eq(region, held) || !engine.has_posts() && (engine.is_free() || engine.readers() > 0)
}

impl Priority {
    pub(super) fn new(arms: usize) -> Self {
        Self { false_at: vec![None; arms], entered: None, has_lost: false, doubted: None }
    }

    /// Notes that a test of `arm` has ended outside, and with a false guard if it gives a count of exits.
    pub(super) fn note_test(&mut self, arm: usize, false_at: Option<u32>) {
        self.false_at[arm] = false_at;
        self.doubted = self.doubted.filter(|&doubted| doubted != arm);
    }

    /// The first earlier arm that keeps the entry to `arm` from standing. It becomes the doubted one.
    pub(super) fn doubt(&mut self, arm: usize, arms: &[One<'_>]) -> Option<usize> {
        let held = arms[arm].region;
        let entered = Some((arm, held.engine_ref().exits()));
        if self.entered != entered {
            self.has_lost |= std::mem::replace(&mut self.entered, entered).is_some();
            for (false_at, One { region, .. }) in self.false_at[..arm].iter_mut().zip(arms) {
                let exits = has_no_writer(region, held).then(|| region.engine_ref().exits());
                *false_at = false_at.filter(|&before| exits == Some(before));
            }
        }
        let is_open = |it: usize| !arms[it].region.occupancy.is_closed();
        self.doubted = (0..arm).find(|&it| self.false_at[it].is_none() && is_open(it));
        self.doubted
    }
}
