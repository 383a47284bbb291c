//! How much of the processor Linux lets this process use.
//!
//! It is asked in the middle of an entry, so it allocates nothing, is no cancellation point, and
//! leaves `errno` alone. That rules out `std::thread::available_parallelism`.

#![allow(unsafe_code, reason = "system calls")]

use std::ffi::CStr;
use std::io::Write;

use super::unix::keeping_errno;

/// How many CPUs the process may run on. Its threads may each be pinned to one, so this counts those
/// of the calling thread and of the main thread together.
pub(crate) fn cpu_count() -> Option<u32> {
    let mut masks = [[0u64; 16]; 2];
    // SAFETY: each mask is as large as stated.
    let is_known = keeping_errno(|| unsafe {
        [0, libc::getpid()].into_iter().zip(&mut masks).all(|(thread, mask)| {
            libc::syscall(libc::SYS_sched_getaffinity, thread, size_of_val(mask), mask.as_mut_ptr())
                > 0
        })
    });
    let [own, main] = masks;
    is_known.then(|| own.iter().zip(main).map(|(own, main)| (own | main).count_ones()).sum())
}

/// Whether a control group grants the process less time than two CPUs have.
pub(crate) fn has_small_quota() -> bool {
    let mut groups = [0; 2048];
    is_small(read(format_args!("/proc/self/cgroup"), &mut groups).unwrap_or(""), "/sys/fs/cgroup")
}

/// Each line of `groups` is `ID:CONTROLLERS:PATH`, with no controllers for version 2. A container
/// may have its own group mounted as the `root`, which is among the ancestors that are looked at.
fn is_small(groups: &str, root: &str) -> bool {
    let mut groups = groups.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
    groups.any(|(controllers, path)| {
        let is_limited = |path: &str| {
            let (mut first, mut second) = ([0; 64], [0; 64]);
            let (quota, period) = if controllers.is_empty() {
                read(format_args!("{root}{path}/cpu.max"), &mut first)?.split_once(' ')?
            } else {
                controllers.split(',').find(|&controller| controller == "cpu")?;
                (
                    read(format_args!("{root}/cpu{path}/cpu.cfs_quota_us"), &mut first)?,
                    read(format_args!("{root}/cpu{path}/cpu.cfs_period_us"), &mut second)?,
                )
            };
            Some(quota.trim().parse::<u64>().ok()? / 2 < period.trim().parse().ok()?)
        };
        std::iter::successors(Some(path), |path| Some(path.rsplit_once('/')?.0))
            .any(|path| is_limited(path) == Some(true))
    })
}

/// As much of a file as fits in `buffer`.
fn read<'a>(path: std::fmt::Arguments<'_>, buffer: &'a mut [u8]) -> Option<&'a str> {
    let mut name = [0; 512];
    (&mut name[..]).write_fmt(path).ok()?;
    let name = CStr::from_bytes_until_nul(&name).ok()?;
    // SAFETY: the name ends with a NUL, the buffer is as large as stated, and the descriptor is new.
    let length = keeping_errno(|| unsafe {
        let flags = libc::O_RDONLY | libc::O_CLOEXEC;
        let file = libc::syscall(libc::SYS_openat, libc::AT_FDCWD, name.as_ptr(), flags);
        if file < 0 {
            return file;
        }
        let length = libc::syscall(libc::SYS_read, file, buffer.as_mut_ptr(), buffer.len());
        libc::syscall(libc::SYS_close, file);
        length
    });
    str::from_utf8(&buffer[..usize::try_from(length).ok()?]).ok()
}

#[cfg(test)]
mod tests {
    use super::is_small;

    #[test]
    fn a_quota_is_found_in_either_version_and_in_any_ancestor() {
        let root = std::env::temp_dir().join(format!("whenlock-quota-{}", std::process::id()));
        for (file, text) in [
            ("cpu.max", "max 100000\n"),
            ("half/cpu.max", "50000 100000\n"),
            ("half/child/cpu.max", "max 100000\n"),
            ("two/cpu.max", "200000 100000\n"),
            ("cpu/one/cpu.cfs_quota_us", "100000\n"),
            ("cpu/one/cpu.cfs_period_us", "100000\n"),
            ("cpu/none/cpu.cfs_quota_us", "-1\n"),
            ("cpu/none/cpu.cfs_period_us", "100000\n"),
        ] {
            std::fs::create_dir_all(root.join(file).parent().unwrap()).unwrap();
            std::fs::write(root.join(file), text).unwrap();
        }
        let small =
            ["0::/half", "0::/half/child", "0::/half/gone", "3:memory:/\n2:cpu,cpuacct:/one"];
        let ample = ["", "0::/", "0::/two", "2:cpu,cpuacct:/none", "2:cpuset:/one"];
        let answers = |groups: &[&str]| {
            Vec::from_iter(groups.iter().map(|groups| is_small(groups, root.to_str().unwrap())))
        };
        let answers = (answers(&small), answers(&ample));
        std::fs::remove_dir_all(&root).unwrap();
        assert_eq!(answers, (vec![true; 4], vec![false; 5]));
    }
}
