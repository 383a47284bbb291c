//! Telling which `with` statement a call of `__enter__` or `__exit__` belongs to.
//!
//! A statement binds `__exit__`, then calls `__enter__`, and keeps the bound method until its block
//! ends, on whichever thread or task that is. So that object stands for the statement. Binding one
//! leaves a note, which `__enter__` picks up. `async with` does the same with its own two methods.
//! Its bound exit also keeps the running task alive, so that the task's address names it meanwhile.
//! Code that calls the methods by hand, such as `ExitStack`, leaves no note.

use std::cell::Cell;
use std::ffi::{CStr, c_int, c_ulong};
use std::mem::offset_of;
use std::ptr;

use pyo3::ffi::{self, PyObject};
use pyo3::prelude::*;
use pyo3::pyclass::CompareOp;

use super::class::{self, Class, Contents};
use super::methods;
use super::results::{Fallible, Object};

/// Where an entry or an exit comes from. Its addresses are only ever compared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Block {
    /// The context manager.
    pub(crate) manager: usize,
    /// The bound exit method, or [`BY_HAND`](Self::BY_HAND).
    pub(crate) statement: usize,
    /// What the bound exit method keeps alive, or 0.
    pub(crate) owner: usize,
    /// The number that came with the owner.
    pub(crate) note: usize,
}

/// A statement's hold belongs to the statement. One that was taken by hand is like a lock: anybody
/// may end it, though one that went through the same manager is the first to be ended.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fit {
    Statement,
    OwnByHand,
    AnothersByHand,
    OwnOtherwise,
    AnothersByHandOtherwise,
}

thread_local!(static LAST_BOUND: Cell<Block> = const { Cell::new(Block::NONE) });

impl Block {
    const BY_HAND: usize = 0;
    /// No object has this address.
    const BODY: usize = usize::MAX;
    const NONE: Self = Self::new(0, Self::BY_HAND);

    /// A block that keeps no owner.
    #[inline]
    pub(crate) const fn new(manager: usize, statement: usize) -> Self {
        Self { manager, statement, owner: 0, note: 0 }
    }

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
            _ if entered.is_body() => None,
            _ if is_own => Some(Fit::OwnOtherwise),
            Self::BY_HAND => Some(Fit::AnothersByHandOtherwise),
            _ => None,
        }
    }

    /// The body of a call such as `run`, which no other exit fits. `caller` is not 0.
    pub(crate) fn of_body(caller: usize) -> Self {
        Self::new(Self::BODY, caller)
    }

    #[inline]
    pub(crate) fn is_body(self) -> bool {
        self.manager == Self::BODY
    }

    #[inline]
    pub(crate) fn by_hand(manager: &Object<'_>) -> Self {
        Self::new(manager.as_ptr().addr(), Self::BY_HAND)
    }
}

type FindOwner = for<'py> fn(Python<'py>) -> Fallible<Option<(Object<'py>, usize)>>;

#[derive(Clone, Copy)]
pub(crate) enum Step {
    /// `__enter__` or `__aenter__`.
    Enter,
    /// `__exit__`, which is not told the exception.
    Exit,
    /// `__aexit__`, likewise. Binding it calls the function, and keeps the owner and the note
    /// that it gives.
    ExitKeeping(FindOwner),
}

/// Adds a method of a context manager to `class`. `body` is told the manager and its [`Block`].
pub(crate) fn add_step<F>(
    class: &Object<'_>,
    step: Step,
    (name, doc): (&'static CStr, &'static CStr),
    body: F,
) -> PyResult<()>
where
    F: for<'py> Fn(&Object<'py>, Block) -> Fallible<Object<'py>> + Copy + Send + Sync + 'static,
{
    match step {
        Step::Enter => methods::add(class, name, doc, move |given| {
            given.exactly().and_then(|[]| body(&given.this, Block::by_hand(&given.this)))
        }),
        _ => methods::add(class, name, doc, move |given| {
            given.exactly().and_then(|[_, _, _]| body(&given.this, Block::by_hand(&given.this)))
        }),
    }?;
    let name = name.to_string_lossy();
    let (plain, body) = (class.getattr(&name)?.unbind(), Box::leak(Box::new(body)));
    let descriptor = Descriptor { class: class.clone().unbind(), plain, step, body };
    let descriptor = class::instance(class.py(), descriptor)?;
    // Bound methods point to it, and do not count their references.
    std::mem::forget(descriptor.clone());
    class.setattr(name, descriptor)
}

type Body = dyn for<'py> Fn(&Object<'py>, Block) -> Fallible<Object<'py>> + Sync;

/// Stands in a class in place of its `plain` method, and sees each binding.
struct Descriptor {
    class: Py<PyAny>,
    plain: Py<PyAny>,
    step: Step,
    body: &'static Body,
}

impl Contents for Descriptor {
    fn class() -> &'static Class<Self> {
        static CLASS: Class<Descriptor> = Class::new();
        &CLASS
    }

    fn visit(&self, visit: &mut impl FnMut(Option<&Py<PyAny>>)) {
        [Some(&self.class), Some(&self.plain)].into_iter().for_each(visit);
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
    owner: Option<Py<PyAny>>,
    note: usize,
    descriptor: &'static Descriptor,
}

impl BoundMethod {
    #[inline]
    fn block(&self, address: usize) -> Block {
        let owner = self.owner.as_ref().map_or(0, |owner| owner.as_ptr().addr());
        Block { manager: self.manager.as_ptr().addr(), statement: address, owner, note: self.note }
    }
}

impl Contents for BoundMethod {
    #[inline]
    fn class() -> &'static Class<Self> {
        static CLASS: Class<BoundMethod> = Class::new();
        &CLASS
    }

    fn visit(&self, visit: &mut impl FnMut(Option<&Py<PyAny>>)) {
        [Some(&self.manager), self.owner.as_ref()].into_iter().for_each(visit);
    }

    #[inline]
    fn release(self, py: Python<'_>) {
        // It may have been bound only to be looked at, as by `hasattr`.
        if !matches!(self.descriptor.step, Step::Enter) {
            LAST_BOUND.set(Block::NONE);
        }
        self.manager.drop_ref(py);
        self.owner.into_iter().for_each(|owner| super::release::release(owner.into_bound(py)));
    }
}

unsafe extern "C" fn bind(
    descriptor: *mut PyObject,
    manager: *mut PyObject,
    _class: *mut PyObject,
) -> *mut PyObject {
    // SAFETY: Python calls it on an attached thread, with `manager` null or an object. A descriptor
    // is never freed.
    let (manager, descriptor) = unsafe {
        let py = Python::assume_attached();
        let descriptor @ Descriptor { class, plain, .. } = class::value(descriptor);
        if manager.is_null() || ffi::PyObject_TypeCheck(manager, class.as_ptr().cast()) == 0 {
            return plain.clone_ref(py).into_ptr();
        }
        (Bound::from_borrowed_ptr(py, manager), descriptor)
    };
    let py = manager.py();
    methods::answer(py, || {
        let kept = if let Step::ExitKeeping(find) = descriptor.step { find(py)? } else { None };
        let (owner, note) = kept.map_or((None, 0), |(owner, note)| (Some(owner.unbind()), note));
        let bound = BoundMethod { vectorcall, manager: manager.unbind(), owner, note, descriptor };
        let block = bound.block(0);
        let method = class::instance(py, bound)?;
        if !matches!(descriptor.step, Step::Enter) {
            LAST_BOUND.set(Block { statement: method.as_ptr().addr(), ..block });
        }
        Ok(method)
    })
}

/// The ordinary method that `object` stands in for, if it is a [`BoundMethod`], and otherwise itself.
fn ordinary<'py>(object: Object<'py>) -> PyResult<Object<'py>> {
    let py = object.py();
    if !object.get_type().is(BoundMethod::class().object(py)) {
        return Ok(object);
    }
    let bound = BoundMethod::class().value_in(&object)?;
    bound.descriptor.plain.bind(py).call_method1("__get__", (&bound.manager,))
}

unsafe extern "C" fn attribute(method: *mut PyObject, name: *mut PyObject) -> *mut PyObject {
    // SAFETY: Python calls it on an attached thread, with an object and a string.
    let [method, name] =
        [method, name].map(|it| unsafe { Bound::from_borrowed_ptr(Python::assume_attached(), it) });
    methods::answer(method.py(), || Ok(ordinary(method)?.getattr(name.str()?)?))
}

unsafe extern "C" fn compare(a: *mut PyObject, b: *mut PyObject, how: c_int) -> *mut PyObject {
    // SAFETY: Python calls it on an attached thread, with two objects.
    let [a, b] =
        [a, b].map(|it| unsafe { Bound::from_borrowed_ptr(Python::assume_attached(), it) });
    let how = CompareOp::from_raw(how).unwrap_or(CompareOp::Eq);
    methods::answer(a.py(), || Ok(ordinary(a)?.rich_compare(ordinary(b)?, how)?))
}

unsafe extern "C" fn hash(method: *mut PyObject) -> ffi::Py_hash_t {
    // SAFETY: Python calls it on an attached thread, for an instance.
    let (py, method) = unsafe {
        let py = Python::assume_attached();
        (py, Bound::from_borrowed_ptr(py, method))
    };
    let hash = ordinary(method).and_then(|method| method.hash());
    hash.map_err(|error| methods::counted(py, || error.restore(py))).unwrap_or(-1)
}

/// # Safety
///
/// The thread is attached, and `method` is a [`BoundMethod`] that Python is calling.
#[inline(always)]
unsafe fn invoke(method: *mut PyObject, positional: usize, has_keywords: bool) -> *mut PyObject {
    // SAFETY: the caller's promise.
    let (py, bound) = unsafe { (Python::assume_attached(), class::value::<BoundMethod>(method)) };
    let (manager, body) = (bound.manager.bind_borrowed(py), bound.descriptor.body);
    let (block, expected) = match bound.descriptor.step {
        Step::Enter => (Block::entering(&manager), 0),
        _ => (bound.block(method.addr()), 3),
    };
    methods::answer(py, || {
        if positional != expected || has_keywords {
            return Err(methods::wrong_count(expected));
        }
        body(&manager, block)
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
        let slots = [
            (ffi::Py_tp_call, call as _),
            (ffi::Py_tp_getattro, attribute as _),
            (ffi::Py_tp_richcompare, compare as _),
            (ffi::Py_tp_hash, hash as _),
            (ffi::Py_tp_members, members.as_ptr().cast()),
        ];
        let flags = fixed | HAVE_VECTORCALL;
        BoundMethod::class().define_with(py, c"whenlock._native.method", flags, &slots)
    }
}
