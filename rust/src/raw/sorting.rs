//! A sort for short lists. The standard ones would add several kilobytes to the C library for each use.

use std::collections::BinaryHeap;

/// The indices of `keys`, from that of the least.
#[inline(never)]
pub(super) fn in_order(keys: &mut dyn Iterator<Item = (bool, u64)>) -> Vec<usize> {
    let sorted = keys.zip(0..).collect::<BinaryHeap<_>>().into_sorted_vec();
    sorted.into_iter().map(|(_, index)| index).collect()
}
