//! The Python module. It converts arguments and results, and holds no waiting logic.
//!
//! Each part imports only those below it:
//!
//! | part | what it has |
//! |---|---|
//! | `tasks`, `shared` | `async with`, and what `whenlock/_tasks.py` and `whenlock/_shared.py` are built on |
//! | `several` | `when_all` and `choose`, which name several regions |
//! | `region` | `Region`, `Entry` and `CancelToken` |
//! | `loops` | how a task of asyncio or trio, or a greenlet, sleeps on its event loop |
//! | `lock` | a core region with Python state: every unsafe call of the core, behind a safe front |
//! | `errors` | the exceptions, and their messages |
//! | `cpython` | every raw call of CPython, behind a safe front |

#![deny(unsafe_code)]

#[allow(unsafe_code)]
mod cpython;
mod errors;
#[allow(unsafe_code)]
mod lock;
mod loops;
mod region;
mod several;
mod shared;
mod tasks;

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
        lock::Field,
        loops::Wakeups,
        region::{CancelToken, Region},
        several::{choose, choose_async, when_all},
        shared::{Segment, SharedBase},
        tasks::{Hold, enter_by_hand, exit_by_hand},
    };

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        module.add("__version__", env!("CARGO_PKG_VERSION"))?;
        cpython::init(module.py())?;
        lock::init(module)?;
        region::init(module)?;
        several::init(module)?;
        tasks::init(module.py())
    }
}
