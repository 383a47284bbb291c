//! The Python module. It converts arguments and results, and holds no waiting logic.
//!
//! Each part imports only those below it, and no files import each other in a circle.
//!
//! | part | what it has |
//! |---|---|
//! | `classes` | what Python sees: `Region`, `Entry` and the rest, with their `with` statements |
//! | `lock` | a core region with Python state: every unsafe call of the core, behind a safe front |
//! | `guards` | what a caller waits for, and which guards are the same |
//! | `callers` | whether a thread, a task or a greenlet is calling, and how each sleeps |
//! | `errors` | the exceptions, and their messages |
//! | `cpython` | every raw call of CPython, behind a safe front |

#![deny(unsafe_code)]

mod callers;
mod classes;
#[allow(unsafe_code)]
mod cpython;
mod errors;
mod guards;
#[allow(unsafe_code)]
mod lock;

use pyo3::prelude::*;
// The module exports the C API too, for extensions to link with.
use whenlock_c as _;

// PyO3 would otherwise declare that the module needs no GIL. It does: one thread can end another's
// block, and only the GIL keeps that from falling between a look at a hold and a use of the state.
#[pymodule(gil_used = true)]
mod _native {
    use super::*;
    #[pymodule_export]
    use crate::errors::{
        Cancelled, Closed, Deadlock, GuardFalse, InvariantError, NotHeld, OwnerDied, Timeout,
        Unsupported,
    };
    #[pymodule_export]
    use crate::{
        callers::Wakeups,
        classes::{
            CancelToken, Region, Segment, Several, SharedBase, choose, choose_async, enter_by_hand,
            exit_by_hand, wait_inside, when_all,
        },
        guards::Field,
    };

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        module.add("__version__", env!("CARGO_PKG_VERSION"))?;
        cpython::init(module.py())?;
        callers::host::init(module)?;
        lock::init(module)?;
        classes::init(module)
    }
}
