//! What a caller waits for, and which guards are the same.

mod condition;
mod field;
mod identity;

pub(crate) use self::condition::{Condition, call, callable, is_true, plain_function};
pub(crate) use self::field::Field;
