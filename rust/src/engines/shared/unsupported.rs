//! On other systems no shared region can be made, so there is none to use.

#![allow(unsafe_code, reason = "it has the signatures of the real engine")]

use std::convert::Infallible;
use std::ptr::NonNull;

use super::refusal::Refusal;
use crate::call::{Call, Closing, Ended, Hold, Start, WaiterInfo};
use crate::wait::List;

pub(crate) struct Mapping(Infallible);

impl Mapping {
    pub(crate) unsafe fn borrow(_: *mut u8, _: usize, _: bool) -> Result<Self, Refusal> {
        Err(Refusal::Unsupported)
    }
}

pub(crate) fn open(_: &[u8], _: Option<usize>, _: bool) -> Result<(Mapping, bool), Refusal> {
    Err(Refusal::Unsupported)
}

pub(crate) fn unlink(_: &[u8]) -> Result<(), Refusal> {
    Err(Refusal::Unsupported)
}

pub(crate) struct Shared {
    never: Infallible,
    pub(crate) waiters: List<WaiterInfo>,
}

macro_rules! unreachable_methods {
    ($($name:ident($($argument:ty),*) -> $result:ty;)*) => {$(
        pub(crate) fn $name(&self, $(_: $argument),*) -> $result {
            match self.never {}
        }
    )*};
}

impl Shared {
    pub(crate) fn over(mapping: Mapping) -> Self {
        match mapping.0 {}
    }

    pub(crate) fn wait<'r, H>(
        &self,
        _: &mut Call<'r, '_, H>,
        _: Start<'r>,
    ) -> Result<Hold<'r>, Ended> {
        match self.never {}
    }

    unreachable_methods! {
        state() -> NonNull<[u8]>;
        field(usize) -> Option<NonNull<i64>>;
        leave(Hold<'_>, bool) -> ();
        close(Closing) -> ();
        closing() -> Option<Closing>;
        is_free() -> bool;
        is_held_here() -> bool;
        is_damaged() -> bool;
        mark_sound() -> ();
        exits() -> u32;
    }
}
