//! The C ABI. It converts arguments and results, and holds no waiting logic.
//!
//! The doc comments here become `include/whenlock.h`. One safety contract covers every function, and
//! the header opens with it: pointers are NULL or valid, and callbacks return.

#![allow(non_camel_case_types, clippy::missing_safety_doc)]

mod callbacks;
mod entry;
mod inspection;
mod lifecycle;
mod options;
mod post;
mod several;
mod shared;
mod sized;
mod status;
mod token;
mod waiter;
