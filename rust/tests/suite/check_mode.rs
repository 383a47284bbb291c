//! What check mode reports. Each test runs itself again, in a process that has it switched on.

use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use whenlock::{Condition, Error, Options, Region, when_all_with};

use crate::support::{SHORT, watched};

/// The findings of `mistake`, or `None` in the process that makes it.
fn findings(mistake: impl FnOnce()) -> Option<Vec<String>> {
    if std::env::var_os("MAKE_THE_MISTAKE").is_some() {
        watched(mistake);
        return None;
    }
    let mut again = Command::new(std::env::current_exe().unwrap());
    again.args(["--exact", std::thread::current().name().unwrap()]);
    let output = again.envs([("WHENLOCK_CHECK", "1"), ("MAKE_THE_MISTAKE", "1")]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    Some(String::from_utf8(output.stderr).unwrap().lines().map(String::from).collect())
}

/// The lines of this file that `finding` gives as the innermost frame of a place.
fn places(finding: &str) -> Vec<&'static str> {
    let source = |place: &str| {
        let (file, rest) = place.split_once(':').unwrap();
        assert!(file.ends_with("check_mode.rs"), "{finding}");
        let line: usize = rest.split(':').next().unwrap().parse().unwrap();
        include_str!("check_mode.rs").lines().nth(line - 1).unwrap().rsplit("// ").next().unwrap()
    };
    finding.split(" (at ").skip(1).map(source).collect()
}

#[test]
fn a_cycle_is_reported_with_the_place_of_each_order() {
    let Some(findings) = findings(|| {
        let (a, b) = (Region::new(()), Region::new(()));
        drop((a.enter(), b.enter())); // first order
        drop((b.enter(), a.enter())); // second order
    }) else {
        return;
    };
    let [finding] = &findings[..] else { panic!("{findings:?}") };
    assert!(finding.starts_with("whenlock: lock-order cycle"));
    assert_eq!(places(finding), ["first order", "second order"]);
}

#[test]
fn a_guard_that_reads_outside_state_is_reported_where_it_waits() {
    let Some(findings) = findings(|| {
        let (region, has_run) = (Region::new(()), AtomicBool::new(false));
        let guard = |(): &()| has_run.swap(true, Relaxed);
        drop(region.when(guard)); // the wait
    }) else {
        return;
    };
    let [finding] = &findings[..] else { panic!("{findings:?}") };
    assert!(finding.starts_with("whenlock: a guard turned true"));
    assert_eq!(places(finding), ["the wait"]);
}

#[test]
fn a_nested_wait_is_reported_unless_it_is_marked() {
    let Some(findings) = findings(|| {
        let (outer, inner) = (Region::new(()), [(); 4].map(Region::new));
        let (plain, _inside) = (Options::new().timeout(SHORT), outer.enter());
        let never = || Condition::guard(|()| false);
        assert_eq!(inner[0].when_with(never(), plain.nested()).err(), Some(Error::Timeout));
        assert!(when_all_with([&inner[1]], |_| false, plain.nested()).is_err());
        drop(inner[2].when_with(never(), plain)); // alone
        drop(when_all_with([&inner[3]], |_| false, plain)); // with others
    }) else {
        return;
    };
    assert!(findings.iter().all(|finding| finding.starts_with("whenlock: waiting on a guard")));
    assert_eq!(
        findings.iter().map(|it| places(it)).collect::<Vec<_>>(),
        [["alone"], ["with others"]]
    );
}
