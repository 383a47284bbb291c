//! Memory that has been found to hold a shared region.

#![allow(unsafe_code, reason = "system calls, and raw memory")]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::ptr::NonNull;

use super::layout::Header;
use crate::call::Hold;
use crate::engines::shared::refusal::Refusal;

#[repr(C)]
pub(crate) struct Mapping {
    start: *mut u8,
    /// How much to unmap when this is dropped. It is 0 if the memory is the caller's.
    length: usize,
}

impl Mapping {
    /// The region in `size` bytes of the caller's `memory`. If `create`, zero bytes become one.
    ///
    /// # Safety
    ///
    /// The memory stays readable and writable for as long as the result is used.
    pub(crate) unsafe fn borrow(
        memory: *mut u8,
        size: usize,
        create: bool,
    ) -> Result<Self, Refusal> {
        // SAFETY: the caller's promise.
        unsafe { Header::open(memory, size, create) }?;
        Ok(Self { start: memory, length: 0 })
    }

    /// The region in the first `length` bytes of `file`. If `create`, zero bytes become one.
    pub(super) fn of(file: &File, length: usize, create: bool) -> Result<Self, Refusal> {
        let (access, descriptor) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        // SAFETY: the kernel picks an address that is not in use, and makes it writable.
        unsafe {
            let anywhere = std::ptr::null_mut();
            let mapping =
                match libc::mmap(anywhere, length, access, libc::MAP_SHARED, descriptor, 0) {
                    libc::MAP_FAILED => return Err(io::Error::last_os_error().into()),
                    start => Self { start: start.cast(), length },
                };
            Header::open(mapping.start, length, create).map(|()| mapping)
        }
    }

    pub(super) fn header(&self) -> &Header {
        // SAFETY: it was checked when this was made, and is still mapped.
        unsafe { &*self.start.cast() }
    }

    pub(super) fn state(&self) -> NonNull<[u8]> {
        // SAFETY: as in `header`. The state follows it.
        let start = unsafe { NonNull::new_unchecked(self.start.add(size_of::<Header>())) };
        NonNull::slice_from_raw_parts(start, self.header().state_size())
    }

    /// The integer at `offset` in the state, if it is aligned and wholly within it.
    pub(super) fn field(&self, offset: usize) -> Option<NonNull<i64>> {
        let state = self.state();
        let fits = offset.is_multiple_of(8) && offset < state.len() / 8 * 8;
        // SAFETY: it is within the mapping.
        fits.then(|| unsafe { state.cast::<u8>().add(offset) }.cast())
    }

    /// The reverse of [`field`](Self::field).
    pub(super) fn offset_of(&self, field: NonNull<i64>) -> usize {
        field.addr().get().wrapping_sub(self.state().addr().get())
    }

    pub(super) fn read_field(&self, offset: usize, _: &Hold<'_>) -> Option<i64> {
        // SAFETY: it is within the state, and this thread holds the region.
        self.field(offset).map(|field| unsafe { field.read() })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if self.length > 0 {
            // SAFETY: `of` made this mapping, and nothing uses it any more.
            unsafe { libc::munmap(self.start.cast(), self.length) };
        }
    }
}
