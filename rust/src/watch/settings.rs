//! A region's optional name, invariant and counters.

#![allow(unsafe_code, reason = "a callback, and memory that another copy of the library may free")]

use std::alloc::{GlobalAlloc, Layout, System, handle_alloc_error};
use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::counters::LiveCounters;
use crate::call::{Hold, Host, Runtime};
use crate::sys::races;

/// A predicate that every writer's body must leave true.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Invariant {
    /// Called by the holder, on a thread of `runtime`. It does not unwind.
    pub holds: unsafe extern "C" fn(usize, usize, region: *const c_void) -> bool,
    /// Called with the first word of the context, when the invariant is no longer needed.
    pub release: Option<unsafe extern "C" fn(usize)>,
    /// The first two arguments of `holds`.
    pub context: [usize; 2],
    /// Other threads leave without calling it.
    pub runtime: Runtime,
}

/// What a region can be given, once.
pub struct Settings<'a> {
    /// For dumps and reports.
    pub name: Option<&'a str>,
    /// Checked at every exit.
    pub invariant: Option<Invariant>,
    /// Whether to count.
    pub counters: bool,
}

/// Settings on the heap, with the name's bytes and a NUL after them.
#[repr(C)]
pub(crate) struct StoredSettings {
    invariant: Option<Invariant>,
    counters: LiveCounters,
    counts: bool,
    name: *const u8,
    name_length: usize,
}

impl StoredSettings {
    pub(crate) fn name(&self) -> Option<&str> {
        // SAFETY: `set` copied a string of this length there.
        let name = unsafe {
            str::from_utf8_unchecked(std::slice::from_raw_parts(self.name, self.name_length))
        };
        (!name.is_empty()).then_some(name)
    }

    pub(crate) fn counters(&self) -> Option<&LiveCounters> {
        self.counts.then_some(&self.counters)
    }

    /// Whether the invariant of `region` is true. It counts as true if this thread cannot test it.
    pub(super) fn invariant_holds(
        &self,
        region: *const c_void,
        _: &Hold<'_>,
        host: &impl Host,
    ) -> bool {
        self.invariant.is_none_or(
            |Invariant { holds, context: [first, second], runtime, .. }| {
                // SAFETY: this thread holds the region, and `call_in` checks the runtime.
                host.call_in(runtime, || unsafe { holds(first, second, region) }).unwrap_or(true)
            },
        )
    }

    fn layout(name_length: usize) -> Layout {
        Layout::from_size_align(size_of::<Self>() + name_length + 1, align_of::<Self>())
            .expect("a name fits in memory")
    }
}

/// A region's pointer to its settings. They come from the system's allocator, because another copy
/// of this library may be the one that frees them.
#[repr(transparent)]
pub(crate) struct SettingsSlot(AtomicPtr<StoredSettings>);

impl SettingsSlot {
    pub(crate) const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    pub(crate) fn get(&self) -> Option<&StoredSettings> {
        // SAFETY: it is set once, and freed only by `drop`. Acquire: pairs with `set`.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    /// Returns `false` if there are settings already.
    pub(crate) fn set(&self, Settings { name, invariant, counters }: Settings<'_>) -> bool {
        let text = name.unwrap_or_default();
        let layout = StoredSettings::layout(text.len());
        // SAFETY: the layout has room for the settings and then the name.
        let stored = unsafe {
            let stored = System.alloc(layout).cast::<StoredSettings>();
            if stored.is_null() {
                handle_alloc_error(layout);
            }
            let name = stored.add(1).cast::<u8>();
            name.copy_from_nonoverlapping(text.as_ptr(), text.len());
            name.add(text.len()).write(0);
            stored.write(StoredSettings {
                invariant,
                counters: LiveCounters::default(),
                counts: counters,
                name,
                name_length: text.len(),
            });
            races::ignore(std::slice::from_raw_parts(
                stored.cast::<MaybeUninit<u8>>(),
                layout.size(),
            ));
            stored
        };
        // Release: pairs with `get`.
        let taken = self.0.compare_exchange(ptr::null_mut(), stored, Release, Relaxed);
        taken.map_err(|_| drop(Self(stored.into()))).is_ok()
    }
}

impl Drop for SettingsSlot {
    fn drop(&mut self) {
        let Some(stored) = self.get() else { return };
        let layout = StoredSettings::layout(stored.name_length);
        // SAFETY: nothing uses the invariant any more, and `set` allocated with this layout.
        unsafe {
            if let Some(Invariant { release: Some(release), context, .. }) = stored.invariant {
                release(context[0]);
            }
            System.dealloc(self.0.get_mut().cast(), layout);
        }
    }
}
