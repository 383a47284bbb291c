//! How a thread is inside a region.

/// Whether a call is inside alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Mode {
    /// Alone.
    Write,
    /// Together with other readers.
    Read,
}

/// What a thread is doing inside, which decides what else it may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Between an enter and a leave. It may leave, and it may wait from inside.
    Entered = 0,
    /// In a body that the library called and will leave after. It may wait from inside.
    Body = 1,
    /// In a guard or a delegated body, which might be another thread's. It may do neither.
    Proxy = 2,
    /// One of its async tasks is inside.
    Task = 3,
}
