//! Why a shared region could not be made or opened.

use std::fmt;

/// The bytes that come before the state. Memory that is shorter is refused.
pub const HEADER_SIZE: usize = 128;

/// Why there is no shared region to be had. The memory or the segment is as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The name, the address or the size cannot be right.
    Invalid,
    /// It is not a region.
    Foreign,
    /// It is shorter than its header says.
    Truncated,
    /// A later release, or another kind of machine, laid it out.
    Newer,
    /// Its state has another size than was asked for.
    OtherSize,
    /// This system has no shared regions.
    Unsupported,
    /// Processes of another PID namespace have it open.
    OtherNamespace,
    /// A system call failed with this `errno`.
    System(i32),
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Invalid => "a shared region needs a name of 1 to 255 bytes with no slash inside, or 8-byte-aligned memory of at least 128 bytes",
            Self::Foreign => "the memory does not hold a whenlock region",
            Self::Truncated => "the shared region is truncated",
            Self::Newer => "the shared region was made by a newer whenlock, or for another kind of machine",
            Self::OtherSize => "the shared region exists with another size",
            Self::Unsupported => "shared regions need Linux with glibc",
            Self::OtherNamespace => "the shared region is in use in another PID namespace, such as another container's, where the kernel cannot tell whose death is whose",
            Self::System(_) => "a system call failed",
        })
    }
}
