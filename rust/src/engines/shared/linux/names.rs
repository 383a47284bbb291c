//! Regions that have a name: the files in `/dev/shm` that `shm_open` uses.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::files::{self, DIRECTORY};
use super::mapping::Mapping;
use super::{creation, namespace};
use crate::engines::shared::refusal::{HEADER_SIZE, Refusal};

fn path_of(name: &[u8]) -> Result<PathBuf, Refusal> {
    let name = name.strip_prefix(b"/").unwrap_or(name);
    if matches!(name, b"" | b"." | b"..")
        || name.len() > 255
        || name.iter().any(|byte| b"/\0".contains(byte))
    {
        return Err(Refusal::Invalid);
    }
    Ok(Path::new(DIRECTORY).join(OsStr::from_bytes(name)))
}

/// The file at `path` and its length, if that has room for a header.
fn open_file(path: &Path) -> Result<(File, usize), Refusal> {
    let (file, facts) = files::open_own(path)?;
    match usize::try_from(facts.len()) {
        Ok(length @ HEADER_SIZE..) => Ok((file, length)),
        _ => Err(Refusal::Truncated),
    }
}

/// Maps the region of that name, whose state has `size` bytes if that is given. If `create`, a
/// missing one is made. Also says whether it was.
pub(crate) fn open(
    name: &[u8],
    size: Option<usize>,
    create: bool,
) -> Result<(Mapping, bool), Refusal> {
    let path = path_of(name)?;
    let (file, length) = loop {
        match open_file(&path) {
            Err(Refusal::System(libc::ENOENT)) if create => {}
            found => break found?,
        }
        match creation::create(&path, size.unwrap_or(0)) {
            Err(Refusal::System(libc::EEXIST)) => {}
            made => return Ok((made?, true)),
        }
    };
    let mapping = Mapping::of(&file, length, false)?;
    if size.is_some_and(|size| size != mapping.state().len()) {
        return Err(Refusal::OtherSize);
    }
    namespace::join(&file)?;
    Ok((mapping, false))
}

/// Removes a name, if it is a region's.
pub(crate) fn unlink(name: &[u8]) -> Result<(), Refusal> {
    let path = path_of(name)?;
    let (file, length) = open_file(&path)?;
    match Mapping::of(&file, length, false) {
        Err(refusal @ (Refusal::Foreign | Refusal::System(_))) => Err(refusal),
        _ => Ok(std::fs::remove_file(path)?),
    }
}
