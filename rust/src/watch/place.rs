//! Where in the program a call was made, for check mode's reports.

use std::backtrace::Backtrace;

use super::name::AsText;

/// The caller alone may be a wrapper, such as a queue's `get`.
const FRAMES_SHOWN: usize = 3;

pub(super) enum Place {
    /// It is looked up in the program's symbols only if it is reported.
    Native(Backtrace),
    /// As a runtime has described it.
    Text(String),
}

impl Place {
    /// Such as " (at main.c:12, from main.c:40)", or nothing for a program with no symbols.
    pub(super) fn describe(&self) -> String {
        let text = match self {
            Self::Native(backtrace) => callers(&backtrace.to_string()),
            Self::Text(text) => text.clone(),
        };
        if text.is_empty() { text } else { format!(" (at {})", AsText(&text)) }
    }
}

/// The first frames of a printed backtrace that are the program's own.
fn callers(backtrace: &str) -> String {
    let mut frames: Vec<(&str, &str)> = Vec::new();
    for line in backtrace.lines().map(str::trim_ascii) {
        match (line.strip_prefix("at "), frames.last_mut()) {
            (Some(source), Some(frame)) => frame.1 = source,
            _ => frames.push((line.split_once(' ').map_or("", |(_, name)| name), "")),
        }
    }
    // An inlined function of ours may have a bare name, and is known by its folder.
    let our_folder = frames.iter().find_map(|(_, source)| {
        source
            .trim_end_matches(|c: char| c == ':' || c.is_ascii_digit())
            .strip_suffix("watch/check.rs")
    });
    let is_callers = |(name, source): &&(&str, &str)| {
        const OTHERS: &[&str] = &[
            "whenlock::",
            "whenlock_",
            "8whenlock",
            "unknown>",
            "std::",
            "core::",
            "alloc::",
            "_",
            "start_thread",
            "clone",
        ];
        // C++ mangles a namespace as its length and its name, after some capitals.
        let bare = name
            .strip_prefix("_Z")
            .map_or(*name, |name| name.trim_start_matches(['Z', 'N', 'K', 'R', 'O']));
        !OTHERS.iter().any(|start| bare.trim_start_matches('<').starts_with(start))
            && !["/rustc/", "/usr/include/"]
                .into_iter()
                .chain(our_folder)
                .any(|folder| source.starts_with(folder))
            && !is_library_header(source)
    };
    let mut text = String::new();
    for (name, source) in frames.iter().filter(is_callers).take(FRAMES_SHOWN) {
        text += if text.is_empty() { "" } else { ", from " };
        text += if source.is_empty() { name } else { source };
        if *name == "main" {
            break;
        }
    }
    text
}

/// Whether `source` is a line of our C++ headers or the standard ones. A lambda or an inlined function
/// there may have a bare name, such as `operator()`.
fn is_library_header(source: &str) -> bool {
    let mut parts = source.as_bytes().rsplit(|byte| matches!(byte, b'/' | b'\\'));
    let file = parts.next().and_then(|last| last.split(|&byte| byte == b':').next());
    file.is_some_and(|file| file.starts_with(b"whenlock") && file.ends_with(b".hpp"))
        || parts.any(|folder| folder == b"c++") && parts.next() == Some(b"include")
}

#[cfg(test)]
mod tests {
    use super::callers;

    #[test]
    fn only_the_programs_own_frames_are_shown() {
        let backtrace = "
           0: locate
                     at /crates/lock/src/watch/check.rs:70:9
           1: enter<T>
                     at /crates/lock/src/raw/entry.rs:50:1
           2: <unknown>
           3: whenlock_enter
           4: _ZNK8whenlock6regionIiE4whenEv
           5: _Z6workerRN8whenlock6regionIiEE
           6: core::ops::function::FnOnce::call_once
           7: main
                     at ./main.cc:40:5
           8: _start";
        assert_eq!(callers(backtrace), "_Z6workerRN8whenlock6regionIiEE, from ./main.cc:40:5");
        let inlined = "
           0: operator()
                     at /opt/include/whenlock_region.hpp:61:39
           1: apply<F>
                     at /usr/bin/../include/c++/12/tuple:1852:14
           2: take
                     at /whenlock/c++/queue.hpp:7:1";
        assert_eq!(callers(inlined), "/whenlock/c++/queue.hpp:7:1");
        assert_eq!(callers("0: <unknown>\n1: __libc_start_main"), "");
    }
}
