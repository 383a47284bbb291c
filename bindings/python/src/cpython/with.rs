//! Telling which `with` statement a call of `__enter__` or `__exit__` belongs to.
//!
//! A statement binds `__exit__`, then calls `__enter__`, and keeps the bound method until its block
//! ends, on whichever thread or task that is. So that object stands for the statement. Binding one
//! leaves a note, which `__enter__` picks up. `async with` does the same with its own two methods.
//! Code that calls the methods by hand, such as `ExitStack`, leaves no note.

use std::cell::Cell;
use std::ffi::{CStr, c_ulong};
use std::mem::offset_of;
use std::ptr;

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
    const BY_HAND: usize = 0;
    const NONE: Self = Self { manager: 0, statement: Self::BY_HAND };

    /// The block that is being entered. Call it before any Python code runs.
    #[inline]
    fn entering(manager: &Object<'_>) -> Self {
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

/// The body of an enter or an exit method. It is sound only for instances of its own class.
type Body = for<'py> unsafe fn(Borrowed<'_, 'py, PyAny>, Block) -> Fallible<Object<'py>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    /// `__enter__` or `__aenter__`.
    Enter,
    /// `__exit__` or `__aexit__`, which is not told the exception.
    Exit,
}

impl<T, K: Kind<T>> Methods<'_, T, K> {
    /// Adds a method of a context manager, which is told its [`Block`].
    pub(crate) fn add_step<F>(
        &self,
        step: Step,
        name: &'static CStr,
        doc: &'static CStr,
        _body: F,
    ) -> PyResult<()>
    where
        F: for<'py> Fn(&T, &Object<'py>, Block) -> Fallible<Object<'py>> + Copy + Sync + 'static,
    {
        match step {
            Step::Enter => self.add(name, doc, |value, call| {
                let (block, []) = (Block::entering(&call.this), call.exactly()?);
                // SAFETY: `add_step` was given an `F`.
                unsafe { methods::copy_of::<F>()(value, &call.this, block) }
            }),
            Step::Exit => self.add(name, doc, |value, call| {
                let (block, [_, _, _]) = (Block::by_hand(&call.this), call.exactly()?);
                // SAFETY: as above.
                unsafe { methods::copy_of::<F>()(value, &call.this, block) }
            }),
        }?;
        // SAFETY: as above, and `bind` checks the class.
        let body: Body =
            |this, block| unsafe { methods::copy_of::<F>()(K::value(this), &this, block) };
        let name = name.to_string_lossy();
        let plain = self.class.getattr(&name)?.unbind();
        let descriptor = Descriptor { class: self.class.clone().unbind(), plain, step, body };
        self.class.setattr(name, class::instance(self.class.py(), descriptor)?)
    }
}

/// Stands in a class in place of its `plain` method, and sees each binding.
struct Descriptor {
    class: Py<PyAny>,
    plain: Py<PyAny>,
    step: Step,
    body: Body,
}

impl Contents for Descriptor {
    fn class() -> &'static Class<Self> {
        static CLASS: Class<Descriptor> = Class::new();
        &CLASS
    }

    fn references(&self) -> impl IntoIterator<Item = Option<&Py<PyAny>>> {
        [Some(&self.class), Some(&self.plain)]
    }

    fn release(self, py: Python<'_>) {
        self.class.drop_ref(py);
        self.plain.drop_ref(py);
    }
}

type Vectorcall = unsafe extern "C" fn(
    *mut PyObject,
    *const *mut PyObject,
    usize,
    *mut PyObject,
) -> *mut PyObject;

struct BoundMethod {
    vectorcall: Vectorcall,
    manager: Py<PyAny>,
    step: Step,
    body: Body,
}

impl Contents for BoundMethod {
    #[inline]
    fn class() -> &'static Class<Self> {
        static CLASS: Class<BoundMethod> = Class::new();
        &CLASS
    }

    fn references(&self) -> impl IntoIterator<Item = Option<&Py<PyAny>>> {
        [Some(&self.manager)]
    }

    #[inline]
    fn release(self, py: Python<'_>) {
        // It may have been bound only to be looked at, as by `hasattr`.
        if self.step == Step::Exit {
            LAST_BOUND.set(Block::NONE);
        }
        self.manager.drop_ref(py);
    }
}

unsafe extern "C" fn bind(
    descriptor: *mut PyObject,
    manager: *mut PyObject,
    _class: *mut PyObject,
) -> *mut PyObject {
    // SAFETY: Python calls it on an attached thread, with `manager` null or an object.
    let (manager, step, body) = unsafe {
        let py = Python::assume_attached();
        let Descriptor { class, plain, step, body } = class::value(descriptor);
        if manager.is_null() || ffi::PyObject_TypeCheck(manager, class.as_ptr().cast()) == 0 {
            return plain.clone_ref(py).into_ptr();
        }
        (Bound::from_borrowed_ptr(py, manager), *step, *body)
    };
    let (py, block) = (manager.py(), Block::by_hand(&manager));
    methods::answer(py, || {
        let method =
            class::instance(py, BoundMethod { vectorcall, manager: manager.unbind(), step, body })?;
        if step == Step::Exit {
            LAST_BOUND.set(Block { statement: method.as_ptr().addr(), ..block });
        }
        Ok(method)
    })
}

/// # Safety
///
/// The thread is attached, and `method` is a [`BoundMethod`] that Python is calling.
#[inline(always)]
unsafe fn invoke(method: *mut PyObject, positional: usize, has_keywords: bool) -> *mut PyObject {
    // SAFETY: the caller's promise.
    let (py, BoundMethod { manager, step, body, .. }) =
        unsafe { (Python::assume_attached(), class::value(method)) };
    let manager = manager.bind_borrowed(py);
    let (block, expected) = match step {
        Step::Enter => (Block::entering(&manager), 0),
        Step::Exit => (Block { statement: method.addr(), ..Block::by_hand(&manager) }, 3),
    };
    methods::answer(py, || {
        if positional != expected || has_keywords {
            return Err(methods::wrong_count(expected));
        }
        // SAFETY: the body was made for the manager's class.
        unsafe { body(manager, block) }
    })
}

unsafe extern "C" fn call(
    method: *mut PyObject,
    arguments: *mut PyObject,
    keywords: *mut PyObject,
) -> *mut PyObject {
    // SAFETY: Python calls it with a tuple, and with null or a dict.
    unsafe {
        let has_keywords = !keywords.is_null() && ffi::PyDict_Size(keywords) != 0;
        invoke(method, ffi::PyTuple_Size(arguments) as usize, has_keywords)
    }
}

unsafe extern "C" fn vectorcall(
    method: *mut PyObject,
    _values: *const *mut PyObject,
    flagged_count: usize,
    names: *mut PyObject,
) -> *mut PyObject {
    // SAFETY: Python calls it with null or a tuple of names. The count's top bit is a flag.
    unsafe {
        let has_keywords = !names.is_null() && ffi::PyTuple_Size(names) != 0;
        invoke(method, flagged_count & isize::MAX as usize, has_keywords)
    }
}

pub(super) fn init(py: Python<'_>) -> PyResult<()> {
    /// Vectorcall joined the stable ABI in 3.12, just as 3.10 and 3.11 have it. Offering it takes
    /// no symbol of theirs.
    const HAVE_VECTORCALL: c_ulong = 1 << 11;

    let offset = ffi::PyMemberDef {
        name: c"__vectorcalloffset__".as_ptr(),
        type_code: ffi::Py_T_PYSSIZET,
        offset: (class::value_offset::<BoundMethod>() + offset_of!(BoundMethod, vectorcall)) as _,
        flags: ffi::Py_READONLY,
        doc: ptr::null(),
    };
    let members = [offset, ffi::PyMemberDef::default()];
    let fixed = ffi::Py_TPFLAGS_IMMUTABLETYPE;
    // SAFETY: each slot has a value of its kind, written for that class. The members are copied.
    unsafe {
        let slots = [(ffi::Py_tp_descr_get, bind as _)];
        Descriptor::class().define_with(
            py,
            c"whenlock._native.method_descriptor",
            fixed,
            &slots,
        )?;
        let slots = [(ffi::Py_tp_call, call as _), (ffi::Py_tp_members, members.as_ptr().cast())];
        let flags = fixed | HAVE_VECTORCALL;
        BoundMethod::class().define_with(py, c"whenlock._native.method", flags, &slots)
    }
}
