//! A key that is just an integer in a state of bytes.

use super::condition::{Condition, FieldKey, Test};
use crate::raw::Relation;

/// The `i64` at this offset in a [`SharedRegion`](crate::SharedRegion)'s bytes, as a key.
///
/// A leaver in any process can read it, and so wakes only a waiter that can go. With a guard, every
/// exit wakes every waiter. The offset is a multiple of 8, the byte order is the machine's, and a
/// wait for a field that is not within the state fails with [`Error::Invalid`](crate::Error::Invalid).
///
/// ```
/// # #[cfg(all(target_os = "linux", target_env = "gnu"))] {
/// use whenlock::{Field, Options, SharedRegion};
///
/// let name = format!("whenlock-field-{}", std::process::id());
/// let jobs = SharedRegion::create(&name, 8)?;
/// SharedRegion::unlink(&name)?;
///
/// jobs.run(|_| true, |bytes| bytes.copy_from_slice(&3i64.to_ne_bytes()))?;
/// jobs.run_with(Field(0).at_least(1), |bytes| bytes.fill(0), Options::new())?;
/// # } Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Field(pub usize);

pub(super) fn read(bytes: &[u8], offset: usize) -> i64 {
    i64::from_ne_bytes(*bytes[offset..].first_chunk().expect("the field is within the state"))
}

impl Field {
    fn stands(self, relation: Relation, target: i64) -> Condition<[u8]> {
        Condition(Test::Field(FieldKey { offset: self.0, read, address: 0 }, relation, target))
    }

    /// `field == target`
    pub fn equal(self, target: i64) -> Condition<[u8]> {
        self.stands(Relation::Equal, target)
    }

    /// `field != target`
    pub fn not_equal(self, target: i64) -> Condition<[u8]> {
        self.stands(Relation::NotEqual, target)
    }

    /// `field >= target`
    pub fn at_least(self, target: i64) -> Condition<[u8]> {
        self.stands(Relation::AtLeast, target)
    }

    /// `field <= target`
    pub fn at_most(self, target: i64) -> Condition<[u8]> {
        self.stands(Relation::AtMost, target)
    }
}
