//! The atomics and cells that the engines are made of. Under `--cfg loom` they are loom's.

#[cfg(not(loom))]
pub(crate) use std::{
    cell::Cell,
    sync::atomic::{AtomicU32, AtomicU64, AtomicUsize},
    sync::{Arc, Mutex},
};

#[cfg(loom)]
pub(crate) use {
    super::model::{AtomicU32, AtomicU64, AtomicUsize, Cell},
    loom::sync::{Arc, Mutex},
};

/// Declares a `const fn`, except under loom, whose atomics cannot be built at compile time.
macro_rules! const_fn {
    ($(#[$attribute:meta])* $visibility:vis fn $($rest:tt)*) => {
        #[cfg(not(loom))]
        $(#[$attribute])* $visibility const fn $($rest)*
        #[cfg(loom)]
        $(#[$attribute])* $visibility fn $($rest)*
    };
}

/// Declares a thread-local with a constant value, for each of loom's threads under loom.
macro_rules! per_thread {
    (static $name:ident: $type:ty = $value:expr;) => {
        #[cfg(not(loom))]
        std::thread_local!(static $name: $type = const { $value });
        #[cfg(loom)]
        loom::thread_local!(static $name: $type = $value);
    };
}

pub(crate) use {const_fn, per_thread};
