"""Applies deliberate faults to a copy of the core, one at a time, and fails if one survives.

usage: mutants.py [PART OF A FAULT'S NAME]

Each fault names the check that must catch it, and the checks must pass without any fault. They are
edits and not cargo-mutants runs, because that cannot weaken an ordering or drop one statement.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
COPY = ROOT / "build/mutants"

# name: (file, text, its replacement, test program, test)
FAULTS = {
    "a semaphore drops its wake-up": (
        "wait/semaphore.rs",
        "sys::wake_one(address, Priority::Normal);",
        "",
        "loom",
        "an_exit_against_an_arrival::rem",
    ),
    "a woken sleeper forgets the others": (
        "wait/semaphore.rs",
        "inherited = SLEEPERS;",
        "",
        "loom",
        "three_threads_contend::rem",
    ),
    "a raise is relaxed": (
        "wait/semaphore.rs",
        "word & !DOWN, Release",
        "word & !DOWN, Relaxed",
        "loom",
        "an_exit_against_an_arrival::rem",
    ),
    "an interrupt can be missed": (
        "wait/semaphore.rs",
        "fetch_add(ONE_INTERRUPT,",
        "fetch_add(0,",
        "loom",
        "cancel_against_going_to_sleep::relay",
    ),
    "rem: <= for <": (
        "engines/rem/rooms.rs",
        "} else if nt < n {",
        "} else if nt <= n {",
        "loom",
        "an_exit_against_two_waiters::rem",
    ),
    "rem: the naive timeout": (
        "engines/rem/rooms.rs",
        "company > 0",
        "company < u32::MAX",
        "loom",
        "a_timeout_against_a_delegated_run::rem",
    ),
    "rem: a timeout keeps the baton": (
        "engines/rem/engine.rs",
        "self.leave(baton, false);\n            return Err(error);",
        "return Err(error);",
        "loom",
        "a_timeout_against_a_delegated_run::rem",
    ),
    "relay: the release is relaxed": (
        "engines/relay/state.rs",
        "next & NOTES, Release",
        "next & NOTES, Relaxed",
        "loom",
        "an_exit_against_an_arrival::relay",
    ),
    "relay: an heir takes with relaxed": (
        "engines/relay/state.rs",
        "fetch_update(Acquire, Relaxed, take)",
        "fetch_update(Relaxed, Relaxed, take)",
        "loom",
        "three_threads_contend::relay",
    ),
    "relay: an heir skips its re-test": (
        "engines/relay/entering.rs",
        "let tested = call.test(&hold);",
        "let tested = call.test(&hold).map(|passes| passes || attempt.woken.is_some());",
        "loom",
        "an_heir_against_a_thread_that_overtakes::relay",
    ),
    "relay: an arrival asks for no round": (
        "engines/relay/entering.rs",
        "state & !resigned | QUEUED | UNTESTED",
        "state & !resigned | QUEUED",
        "loom",
        "an_exit_against_two_waiters::relay",
    ),
    "relay: a leaver misses an arrival": (
        "engines/relay/leaver.rs",
        "heir != 0 || state & UNTESTED == 0",
        "state != u32::MAX",
        "loom",
        "an_exit_against_two_waiters::relay",
    ),
    "relay: an heir inherits no duty": (
        "engines/relay/leaver.rs",
        "if search.stale { STALE } else { 0 }",
        "0",
        "loom",
        "cancel_against_being_chosen::relay",
    ),
    "relay: a served waiter wakes too soon": (
        "engines/relay/leaver.rs",
        "search.stale = true;",
        "search.stale = true; served.take().map(Wakeup::send);",
        "loom",
        "a_served_waiter_frees_the_region",
    ),
    "relay: a waiter leaves during its test": (
        "engines/relay/queue.rs",
        "first.queued.testing.set(Testing::Yes);",
        "",
        "loom",
        "a_timeout_against_a_delegated_run::relay",
    ),
    "a closer is not waited for": (
        "raw/waiting.rs",
        "            self.wait_for_closer();\n",
        "",
        "loom",
        "a_waiter_frees_the_region_once_it_is_closed::relay",
    ),
    "a writer that gives up keeps readers out": (
        "raw/waiting.rs",
        "engine.give_up(call);",
        "",
        "loom",
        "a_writer_that_times_out_lets_in_the_readers_behind_it",
    ),
    "a task's wake-up is dropped": (
        "engines/relay/leaver.rs",
        "search.tasks.send();",
        "",
        "loom",
        "a_wake_against_a_poll",
    ),
    "a wake-up during a poll is forgotten": (
        "call/waker.rs",
        "!matches!(slot, Slot::Woken)",
        "true",
        "loom",
        "a_wake_against_a_poll",
    ),
    "turns: a dropped task keeps its turn": (
        "engines/relay/task.rs",
        "self.pass_turn_on(call);\n        self.reopen",
        "self.reopen",
        "loom",
        "a_task_that_is_dropped_passes_its_turn_on",
    ),
    "turns: a round does not hear that one ended": (
        "engines/relay/round.rs",
        "search.stale |= queue.take_turn_ended();",
        "queue.take_turn_ended();",
        "suite",
        "turns::",
    ),
    "turns: the end of one leaves the line hidden": (
        "engines/relay/task.rs",
        "self.state.set(QUEUED | UNTESTED);",
        "self.state.set(QUEUED & UNTESTED);",
        "suite",
        "turns::",
    ),
    "turns: a second one is given": (
        "engines/relay/round.rs",
        "if queue.is_turn_out(first.executor) {",
        "if false {",
        "suite",
        "turns::",
    ),
    "turns: the end of one is left to the last reader": (
        "engines/relay/task.rs",
        "UNTESTED => Some((state, Some(Mode::Write))),\n            due if due == HELD | UNTESTED",
        "UNTESTED => Some((state, Some(Mode::Write))),\n            due if due == HELD | WAKING",
        "suite",
        "turns::",
    ),
    "fields: an exit wakes nobody on a notice": (
        "engines/shared/linux/board.rs",
        "Some(value) if !goal.is_met_by(value) => true,",
        "Some(value) if value == 0 || goal.is_met_by(value) => true,",
        "lib",
        "board::",
    ),
    "fields: a target that was passed is missed": (
        "engines/shared/linux/board.rs",
        "(old.min(new)..=old.max(new))",
        "(new..=new)",
        "lib",
        "board::",
    ),
    "fields: a lookout counts for ever": (
        "engines/shared/linux/lookout.rs",
        "(1..=stamp(NAP)).contains(&left)",
        "(left > 0)",
        "lib",
        "lookout::",
    ),
    "keys: != misses the targets below": (
        "engines/relay/index.rs",
        "between(i64::MIN, below)",
        "between(below, below)",
        "suite",
        "not_equal_admits",
    ),
    "keys: > for >=": (
        "call/request.rs",
        "value >= target",
        "value > target",
        "suite",
        "each_relation_admits_exactly_its_waiters::rem",
    ),
    "keys: the youngest goes first": (
        "engines/relay/index.rs",
        "{ a } else { b }",
        "{ b } else { a }",
        "suite",
        "the_oldest_eligible_waiter_of_a_key_goes_first",
    ),
    "all: a listener on relay is not seen": (
        "engines/relay/several.rs",
        "self.state.set(QUEUED);",
        "",
        "loom",
        "all_against_a_change_in_each::relay",
    ),
    "all: a listener on rem is not seen": (
        "raw/several/listening.rs",
        "rem.expect_listener(hold);",
        "",
        "loom",
        "all_against_a_change_in_each::rem",
    ),
    "all: a listener on rem misses a close": (
        "raw/several/listening.rs",
        "if call.is_shut_out() {",
        "if false {",
        "loom",
        "all_against_close::rem",
    ),
    "all: a test counts as a body": (
        "raw/several/joint.rs",
        "leave(hold, false, host)",
        "leave(hold, true, host)",
        "loom",
        "false_guards_do_not_wake_each_other::relay",
    ),
    "all: patience never ends": (
        "raw/several/all.rs",
        "patience => patience.start(),",
        "_ => Timeout::NEVER.start(),",
        "loom",
        "all_against_entries_that_nest::rem",
    ),
    "all: a reset undoes a cancellation": (
        "raw/several/all.rs",
        "sleeper.check_limits()?;\n        sleeper.sleep(",
        "sleeper.sleep(",
        "loom",
        "all_against_cancel::relay",
    ),
    "all: a call is counted out before it outwaits the closer": (
        "raw/several/all.rs",
        "wait(sleeper).map_err(|ended| joint::before_answering(regions, ended))\n        })",
        "wait(sleeper)\n        }).map_err(|ended| joint::before_answering(regions, ended))",
        "loom",
        "a_closer_frees_the_regions_once_they_are_not_busy::relay",
    ),
    "all: a task hears of no other region's close": (
        "raw/several/all_task.rs",
        "self.listen(cx, other, guard, None)?;",
        "",
        "loom",
        "a_task_for_all_against_close_while_a_region_is_held",
    ),
    "choose: the alarm is reset after the looks": (
        "raw/several/choose_line.rs",
        "visits += 1;",
        "visits += 1; self.sleeper.alarm().reset();",
        "loom",
        "a_choice_against_an_item_while_a_region_is_held::relay",
    ),
    "choose: a leaver stays in a guard": (
        "raw/several/choose_line.rs",
        "entry.request().permit.revoke(self.sleeper.host);",
        "",
        "loom",
        "a_choice_outwaits_a_leaver_in_its_guard",
    ),
    "choose: the other arms keep their turns": (
        "raw/several/choose_line.rs",
        "unsafe { entry.abandon(self.arms.region(index), self.terms, self.sleeper.host) };",
        "",
        "loom",
        "two_choices_against_an_item_in_each::mixed",
    ),
}


def cargo_test(program, *arguments, **more_env):
    # Unoptimised, because building is most of the time. A hang is for the watchdog to find.
    env = {
        **os.environ,
        "RUSTFLAGS": "--cfg loom" * (program == "loom"),
        "RUST_BACKTRACE": "0",
        "WATCHDOG_SECONDS": "10",
        **more_env,
    }
    command = [
        "cargo",
        "test",
        "--locked",
        "-p",
        "whenlock",
        *(["--lib"] if program == "lib" else ["--test", program]),
        "--target-dir",
        COPY / f"target-{program}",
    ]
    return subprocess.run([*command, *arguments], cwd=COPY, env=env, capture_output=True, text=True)


def symptom(file, text, replacement, program, test):
    """What the test says with the fault in place, or None if it passes."""
    path = COPY / "rust/src" / file
    original = path.read_text()
    assert original.count(text) == 1, f"{file} has {original.count(text)} of: {text}"
    try:
        path.write_text(original.replace(text, replacement))
        built = cargo_test(program, "--no-run")
        assert built.returncode == 0, built.stderr
        done = cargo_test(program, test, "--", "--nocapture")
        found = re.search(r"panicked at .*\n(.{1,50})|(hangs)", done.stderr)
        assert found or done.returncode == 0, done.stderr
        return found and (found[1] or found[2])
    finally:
        path.write_text(original)


def main(wanted=""):
    for part in ("rust", "bindings", "bench"):
        shutil.copytree(ROOT / part, COPY / part, dirs_exist_ok=True, copy_function=shutil.copy)
    for file in ("Cargo.toml", "Cargo.lock"):
        shutil.copy(ROOT / file, COPY)

    survivors = 0
    faults = {name: fault for name, fault in FAULTS.items() if wanted in name}
    for program in {fault[3] for fault in faults.values()}:
        tests = [test for *_, its_program, test in faults.values() if its_program == program]
        sound = cargo_test(program, "--", *tests, LOOM_QUICK="1")
        assert sound.returncode == 0, sound.stdout + sound.stderr
    for name, fault in faults.items():
        caught = symptom(*fault)
        survivors += not caught
        print(f"caught   {name}: {caught}" if caught else f"SURVIVED {name}", flush=True)
    print(f"{len(faults) - survivors} of {len(faults)} faults were caught")
    return survivors > 0 or not faults


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
