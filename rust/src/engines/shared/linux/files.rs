//! The calls on files that `std` does not have.

#![allow(unsafe_code, reason = "system calls")]

use std::ffi::CString;
use std::fs::{File, Metadata, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use crate::engines::shared::refusal::Refusal;

/// Where `shm_open` keeps its files.
pub(super) const DIRECTORY: &str = "/dev/shm";

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self::System(error.raw_os_error().unwrap_or(libc::EINVAL))
    }
}

fn checked(result: libc::c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Opens a file for reading and writing, with more `flags` of `open`. A new one is private.
pub(super) fn open(path: &Path, flags: libc::c_int) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).custom_flags(flags).mode(0o600).open(path)
}

pub(super) fn this_user() -> libc::uid_t {
    // SAFETY: it has no preconditions.
    unsafe { libc::geteuid() }
}

/// Opens a file that exists. Anybody can make one in [`DIRECTORY`], and whoever can write to a
/// region can corrupt its users, so it has to be this user's own.
pub(super) fn open_own(path: &Path) -> io::Result<(File, Metadata)> {
    let file = open(path, libc::O_NOFOLLOW)?;
    let facts = file.metadata()?;
    if facts.uid() != this_user() {
        return Err(io::Error::from_raw_os_error(libc::EACCES));
    }
    Ok((file, facts))
}

/// Gives `file` its memory now, so that a shortage fails here, and not with SIGBUS in a body.
pub(super) fn allocate(file: &File, length: usize) -> Result<(), Refusal> {
    let length = length.try_into().map_err(|_| Refusal::Invalid)?;
    loop {
        // SAFETY: the file is open.
        match unsafe { libc::posix_fallocate(file.as_raw_fd(), 0, length) } {
            0 => return Ok(()),
            libc::EINTR => {}
            errno => return Err(Refusal::System(errno)),
        }
    }
}

/// Gives a file from `O_TMPFILE` its first name.
pub(super) fn link_nameless(file: &File, path: &Path) -> io::Result<()> {
    let from = CString::new(format!("/proc/thread-self/fd/{}", file.as_raw_fd()))?;
    let (to, here) = (CString::new(path.as_os_str().as_bytes())?, libc::AT_FDCWD);
    // SAFETY: both paths end with a NUL.
    checked(unsafe {
        libc::linkat(here, from.as_ptr(), here, to.as_ptr(), libc::AT_SYMLINK_FOLLOW)
    })
}

/// Locks the whole file until it is closed and unmapped, unless somebody else has.
pub(super) fn try_lock(file: &File) -> io::Result<bool> {
    // SAFETY: the file is open.
    match checked(unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_EX | libc::LOCK_NB) }) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
        result => result.map(|()| true),
    }
}

/// Puts a shared lock on the byte at `offset`, until the file is closed and unmapped.
pub(super) fn mark(file: &File, offset: libc::off_t) -> io::Result<()> {
    lock_bytes(file, libc::F_OFD_SETLK, libc::F_RDLCK, offset, 1).map(drop)
}

/// A [`mark`] of somebody else's among `length` bytes from `offset`, or all from there if that is 0.
pub(super) fn find_mark(file: &File, offset: libc::off_t, length: libc::off_t) -> io::Result<bool> {
    let found = lock_bytes(file, libc::F_OFD_GETLK, libc::F_WRLCK, offset, length)?;
    Ok(libc::c_int::from(found.l_type) == libc::F_RDLCK && found.l_len == 1)
}

fn lock_bytes(
    file: &File,
    command: libc::c_int,
    kind: libc::c_int,
    l_start: libc::off_t,
    l_len: libc::off_t,
) -> io::Result<libc::flock> {
    // SAFETY: zero bytes are a `flock`, which both commands take. The file is open.
    unsafe {
        let mut lock = libc::flock { l_type: kind as _, l_start, l_len, ..std::mem::zeroed() };
        checked(libc::fcntl(file.as_raw_fd(), command, &raw mut lock)).map(|()| lock)
    }
}
