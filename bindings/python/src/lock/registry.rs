//! Lists of the regions and tokens that are alive, for the child of a fork to go through.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Mutex;

use whenlock::CancelToken;
use whenlock::raw::{RawRegion, RawToken};

use crate::cpython::lock;

pub(super) static REGIONS: Registry<RawRegion> = Registry::new();
pub(super) static TOKENS: Registry<RawToken> = Registry::new();

/// How many Python objects use each `T`, by address. It is locked only by attached threads that run
/// no Python code meanwhile, so it is free at a fork.
pub(super) struct Registry<T>(Mutex<BTreeMap<usize, usize>>, PhantomData<fn(T)>);

impl<T> Registry<T> {
    pub(super) const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()), PhantomData)
    }

    /// # Safety
    ///
    /// `item` stays alive until it is removed.
    pub(super) unsafe fn add(&self, item: *const T) {
        *lock(&self.0).entry(item as usize).or_default() += 1;
    }

    /// Returns whether that was its last user.
    pub(super) fn remove(&self, item: *const T) -> bool {
        let mut users = lock(&self.0);
        let others = users.remove(&(item as usize)).map_or(0, |users| users - 1);
        if others > 0 {
            users.insert(item as usize, others);
        }
        others == 0
    }

    pub(super) fn items(&self) -> Vec<NonNull<T>> {
        lock(&self.0).keys().filter_map(|&address| NonNull::new(address as *mut T)).collect()
    }
}

/// A token that is listed in [`TOKENS`].
pub(crate) struct Token(CancelToken);

impl From<CancelToken> for Token {
    fn from(token: CancelToken) -> Self {
        // SAFETY: it is on the heap, and `drop` removes it.
        unsafe { TOKENS.add(token.raw()) };
        Self(token)
    }
}

impl Deref for Token {
    type Target = CancelToken;

    fn deref(&self) -> &CancelToken {
        &self.0
    }
}

impl Drop for Token {
    fn drop(&mut self) {
        TOKENS.remove(self.0.raw());
    }
}
