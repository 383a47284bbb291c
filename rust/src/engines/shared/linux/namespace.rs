//! Keeps a named region within one PID namespace at a time.
//!
//! The kernel knows a robust mutex's owner by its thread id alone, and two containers use the same
//! ids. If a thread is killed while it tries the mutex, the kernel takes the mutex from a living
//! owner with the same id, and two threads end up inside. Nothing in user space can prevent that.
//!
//! So each opener marks the byte of the file whose offset names its namespace, and looks for other
//! marks. A mark is a file lock and not data. It ends with the mapping, however the process ends,
//! so a container that is restarted can open the region again.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use super::files;
use crate::engines::shared::refusal::Refusal;

/// Linux numbers namespaces from here. gVisor has lower numbers, which differ from look to look.
const FIRST_NUMBER: u64 = 0xe000_0000;

/// How many milliseconds the winner of a tie waits for the loser to close the file.
const TIE_MILLIS: u32 = 20;

/// Refuses `file` if another namespace is using it. Where the system cannot tell, it is let through.
pub(super) fn join(file: &File) -> Result<(), Refusal> {
    match this_namespace().map(|number| is_alone(file, number)) {
        Some(Ok(false)) => Err(Refusal::OtherNamespace),
        _ => Ok(()),
    }
}

fn this_namespace() -> Option<libc::off_t> {
    let number = std::fs::metadata("/proc/thread-self/ns/pid").ok()?.ino();
    (number.checked_sub(FIRST_NUMBER)? + 1).try_into().ok()
}

fn is_alone(file: &File, number: libc::off_t) -> io::Result<bool> {
    files::mark(file, number)?;
    // Two that come at the same moment see each other. The one with the higher number gives way.
    for _ in 0..TIE_MILLIS {
        if files::find_mark(file, 0, number)? {
            break;
        }
        if !files::find_mark(file, number + 1, 0)? {
            return Ok(true);
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(false)
}
