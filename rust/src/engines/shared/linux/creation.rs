//! Making a named region. It is built first and named last, so that nobody sees half of one.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::files::{self, DIRECTORY};
use super::mapping::Mapping;
use super::namespace;
use crate::engines::shared::refusal::{HEADER_SIZE, Refusal};

/// Makes a region with `size` bytes of state at `path`. It fails with `EEXIST` if it comes second.
pub(super) fn create(path: &Path, size: usize) -> Result<Mapping, Refusal> {
    let length = size.checked_add(HEADER_SIZE).ok_or(Refusal::Invalid)?;
    let build = |file: &File| {
        files::allocate(file, length)?;
        namespace::join(file)?;
        Mapping::of(file, length, true)
    };

    // A file with no name is best, because a creator that is killed leaves nothing behind. But not
    // every file system has them, and naming one takes `/proc`.
    if let Ok(file) = files::open(DIRECTORY.as_ref(), libc::O_TMPFILE) {
        let mapping = build(&file)?;
        match files::link_nameless(&file, path) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => {}
            linked => return Ok(linked.map(|()| mapping)?),
        }
    }

    let draft = Draft::new()?;
    let mapping = build(&draft.file)?;
    fs::hard_link(&draft.path, path)?;
    Ok(mapping)
}

/// A file under a temporary name, which goes when this is dropped.
///
/// A draft is locked while its creator lives. Every creator takes the first of a row of names that
/// is not locked, and so clears away the draft of one that was killed.
struct Draft {
    file: File,
    path: PathBuf,
}

impl Draft {
    fn new() -> io::Result<Self> {
        let mut number = 0u64;
        loop {
            let path = Path::new(DIRECTORY)
                .join(format!(".whenlock-draft-{}-{number}", files::this_user()));
            match files::open(&path, libc::O_CREAT | libc::O_EXCL) {
                Ok(file) => match Self::lock(file, path)? {
                    Some(draft) => return Ok(draft),
                    // Another creator has taken it for an abandoned one.
                    None => continue,
                },
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => return Err(error),
            }
            if let Ok((file, _)) = files::open_own(&path) {
                drop(Self::lock(file, path)?);
            }
            number += 1;
        }
    }

    /// Takes charge of `file`, if nobody else has and `path` still names it.
    fn lock(file: File, path: PathBuf) -> io::Result<Option<Self>> {
        let own = file.metadata()?.ino();
        let is_named = || fs::symlink_metadata(&path).is_ok_and(|named| named.ino() == own);
        Ok((files::try_lock(&file)? && is_named()).then(|| Self { file, path }))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
