//! Telling which `with` statement a call of `__enter__` or `__exit__` belongs to.
//!
//! A statement binds `__exit__`, then calls `__enter__`, and keeps the bound method until its block
//! ends, on whichever thread or task that is. So that object stands for the statement. Binding one
//! leaves a note, which `__enter__` picks up. `async with` does the same with its own two methods.
//! Code that calls the methods by hand, such as `ExitStack`, leaves no note.

use std::cell::Cell;
use std::ffi::CStr;

use pyo3::exceptions::PyTypeError;
use pyo3::ffi::{self, PyObject};
use pyo3::prelude::*;

use super::class::{self, Class, Contents};
use super::methods::{self, Kind, Methods};
use super::{Fallible, Object};

/// Where an entry or an exit comes from. Both are addresses, which are only ever compared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Block {
    /// The context manager.
    pub(crate) manager: usize,
    /// The bound exit method, or [`BY_HAND`](Self::BY_HAND).
    pub(crate) statement: usize,
}

/// A statement's hold belongs to the statement. One that was taken by hand is like a lock: anybody
/// may end it through the same manager.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fit {
    Statement,
    OwnByHand,
    AnothersByHand,
    OwnOtherwise,
}

thread_local!(static LAST_BOUND: Cell<Block> = const { Cell::new(Block::NONE) });

impl Block {
    pub(crate) const BY_HAND: usize = 0;
    pub(crate) const NONE: Self = Self { manager: 0, statement: Self::BY_HAND };

    /// The block that is being entered. Call it before any Python code runs.
    #[inline]
    pub(crate) fn entering(manager: &Object<'_>) -> Self {
        let bound = LAST_BOUND.replace(Self::NONE);
        if bound.manager == manager.as_ptr().addr() { bound } else { Self::by_hand(manager) }
    }

    /// How well an exit from this block matches a hold that was taken in `entered`, best first. It is
    /// `None` if the exit is a stray one. `is_own` says that the exiting thread or task took the hold.
    pub(crate) fn fit(self, entered: Self, is_own: bool) -> Option<Fit> {
        match entered.statement {
            Self::BY_HAND if entered.manager == self.manager && is_own => Some(Fit::OwnByHand),
            Self::BY_HAND if entered.manager == self.manager => Some(Fit::AnothersByHand),
            _ if entered == self => Some(Fit::Statement),
            _ => is_own.then_some(Fit::OwnOtherwise),
        }
    }

    #[inline]
    fn by_hand(manager: &Object<'_>) -> Self {
        Self { manager: manager.as_ptr().addr(), statement: Self::BY_HAND }
    }
}

/// An exit method's body. It is sound only for instances of the class that it was made for.
type Body = for<'py> unsafe fn(Borrowed<'_, 'py, PyAny>, Block) -> Fallible<Object<'py>>;

impl<T, K: Kind<T>> Methods<'_, T, K> {
    /// Adds `__exit__` or `__aexit__`, which is told its [`Block`], and not the exception.
    pub(crate) fn add_exit<F>(&self, name: &'static CStr, doc: &'static CStr, _: F) -> PyResult<()>
    where
        F: for<'py> Fn(&T, &Object<'py>, Block) -> Fallible<Object<'py>> + Copy + Sync + 'static,
    {
        self.add(name, doc, |value, call| {
            let [_, _, _] = call.exactly()?;
            // SAFETY: `add_exit` was given an `F`.
            unsafe { methods::copy_of::<F>()(value, &call.this, Block::by_hand(&call.this)) }
        })?;
        // SAFETY: as above, and `bind` checks the class.
        let body: Body =
            |this, block| unsafe { methods::copy_of::<F>()(K::value(this), &this, block) };
        let name = name.to_string_lossy();
        let plain = self.class.getattr(&name)?.unbind();
        let unbound = UnboundExit { class: self.class.clone().unbind(), plain, body };
        self.class.setattr(name, class::instance(self.class.py(), unbound)?)
    }
}

/// Stands in a class in place of its `plain` exit method.
struct UnboundExit {
    class: Py<PyAny>,
    plain: Py<PyAny>,
    body: Body,
}

impl Contents for UnboundExit {
    fn class() -> &'static Class<Self> {
        static CLASS: Class<UnboundExit> = Class::new();
        &CLASS
    }

    fn references(&self) -> impl IntoIterator<Item = Option<&Py<PyAny>>> {
        [Some(&self.class), Some(&self.plain)]
    }

    fn into_references(self) -> impl IntoIterator<Item = Option<Py<PyAny>>> {
        [Some(self.class), Some(self.plain)]
    }
}

struct BoundExit {
    manager: Py<PyAny>,
    body: Body,
}

impl Contents for BoundExit {
    #[inline]
    fn class() -> &'static Class<Self> {
        static CLASS: Class<BoundExit> = Class::new();
        &CLASS
    }

    fn references(&self) -> impl IntoIterator<Item = Option<&Py<PyAny>>> {
        [Some(&self.manager)]
    }

    #[inline]
    fn into_references(self) -> impl IntoIterator<Item = Option<Py<PyAny>>> {
        // It may have been bound only to be looked at, as by `hasattr`.
        LAST_BOUND.with(|bound| {
            if bound.get().manager == self.manager.as_ptr().addr() {
                bound.set(Block::NONE);
            }
        });
        [Some(self.manager)]
    }
}

unsafe extern "C" fn bind(
    unbound: *mut PyObject,
    manager: *mut PyObject,
    _class: *mut PyObject,
) -> *mut PyObject {
    // SAFETY: Python calls it on an attached thread, with `manager` null or an object.
    let (py, unbound, manager) = unsafe {
        let (py, unbound) = (Python::assume_attached(), class::value::<UnboundExit>(unbound));
        if manager.is_null() || ffi::PyObject_TypeCheck(manager, unbound.class.as_ptr().cast()) == 0
        {
            return unbound.plain.clone_ref(py).into_ptr();
        }
        (py, unbound, Bound::from_borrowed_ptr(py, manager))
    };
    methods::answer(py, || {
        let block = Block::by_hand(&manager);
        let exit =
            class::instance(py, BoundExit { manager: manager.unbind(), body: unbound.body })?;
        LAST_BOUND.set(Block { statement: exit.as_ptr().addr(), ..block });
        Ok(exit)
    })
}

unsafe extern "C" fn call(
    exit: *mut PyObject,
    arguments: *mut PyObject,
    keywords: *mut PyObject,
) -> *mut PyObject {
    // SAFETY: Python calls it on an attached thread, with a tuple and with null or a dict. The body
    // was made for the manager's class.
    unsafe {
        let (py, BoundExit { manager, body }) = (Python::assume_attached(), class::value(exit));
        methods::answer(py, || {
            if !keywords.is_null() && ffi::PyDict_Size(keywords) != 0 {
                return Err(PyTypeError::new_err("unexpected keyword argument").into());
            }
            if ffi::PyTuple_Size(arguments) != 3 {
                return Err(methods::wrong_count(3));
            }
            let block = Block { manager: manager.as_ptr().addr(), statement: exit.addr() };
            body(manager.bind_borrowed(py), block)
        })
    }
}

pub(super) fn init(py: Python<'_>) -> PyResult<()> {
    let fixed = ffi::Py_TPFLAGS_IMMUTABLETYPE;
    // SAFETY: each slot has a function of its kind, written for that class.
    unsafe {
        let slots = [(ffi::Py_tp_descr_get, bind as _)];
        UnboundExit::class().define_with(py, c"whenlock._native.exit_descriptor", fixed, &slots)?;
        let slots = [(ffi::Py_tp_call, call as _)];
        BoundExit::class().define_with(py, c"whenlock._native.exit_method", fixed, &slots)
    }
}
