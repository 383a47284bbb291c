//! Which greenlet is running, found without importing gevent.
//!
//! gevent makes a thread's hub before it spawns a greenlet there. Until then the thread is an
//! ordinary one.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;

use crate::cpython::{Fallible, Object, modules};

/// What gives this thread's hub, or `None`. gevent's public `get_hub` would make one.
static GET_HUB: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
/// How many modules there were when gevent was last found to be missing, or 0 once it is there.
/// Relaxed: an old value costs only a look-up.
static MISSING_AMONG: AtomicUsize = AtomicUsize::new(0);

#[inline(always)]
pub(super) fn is_imported(py: Python<'_>) -> bool {
    modules::count(py) != MISSING_AMONG.load(Relaxed) && hub_getter(py).is_some()
}

#[cold]
fn hub_getter(py: Python<'_>) -> Option<&Py<PyAny>> {
    if GET_HUB.get(py).is_none() {
        let count = modules::count(py);
        let Some(module) = modules::imported(intern!(py, "gevent.hub")).ok()? else {
            MISSING_AMONG.store(count, Relaxed);
            return None;
        };
        MISSING_AMONG.store(0, Relaxed);
        _ = GET_HUB.set(py, module.getattr_opt(intern!(py, "_get_hub")).ok()??.unbind());
    }
    GET_HUB.get(py)
}

/// The running greenlet, if this thread has a hub. The hub itself cannot sleep, so it does not count.
#[inline(always)]
pub(crate) fn running(py: Python<'_>) -> Fallible<Option<Object<'_>>> {
    #[cold]
    fn ask(py: Python<'_>) -> Fallible<Option<Object<'_>>> {
        static GET: PyOnceLock<Py<PyAny>> = PyOnceLock::new();

        let hub = hub_getter(py).map(|get| get.bind(py).call0()).transpose()?;
        let Some(hub) = hub.filter(|hub| !hub.is_none()) else { return Ok(None) };
        Ok(Some(GET.import(py, "greenlet", "getcurrent")?.call0()?).filter(|it| !it.is(&hub)))
    }
    if is_imported(py) { ask(py) } else { Ok(None) }
}

/// The greenlet that the thread of `greenlet` began as.
pub(super) fn main_of<'py>(greenlet: &Object<'py>) -> PyResult<Object<'py>> {
    let mut main = greenlet.clone();
    loop {
        match main.getattr(intern!(main.py(), "parent"))? {
            parent if parent.is_none() => return Ok(main),
            parent => main = parent,
        }
    }
}
