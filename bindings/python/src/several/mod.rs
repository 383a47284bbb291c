//! `when_all` and `choose`, which name several regions.

mod all;
mod choice;
mod parts;

use pyo3::prelude::*;

pub(crate) use self::all::{JointEntry, when_all};
pub(crate) use self::choice::{Choice, choose, choose_async};
use crate::cpython::class::Contents;

pub(crate) fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
    Choice::class().define(module.py(), c"whenlock._native._Choice", c"")?;
    module.add("JointEntry", all::define(module.py())?)
}
