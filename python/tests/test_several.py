"""`when_all` and `choose` for threads, and the arguments that tasks' forms share with them."""

import contextlib
import gc
import itertools
import os
import random
import signal
import threading
import time
import weakref
from collections import Counter, deque

import pytest
from support import (
    are_idle,
    busy,
    handling,
    identity,
    in_child,
    is_free,
    put,
    script,
    spawn,
    together,
    until,
    waiter,
)
from whenlock import (
    Cancelled,
    CancelToken,
    Closed,
    Deadlock,
    InvariantError,
    NotHeld,
    Region,
    SharedRegion,
    Unsupported,
    choose,
    choose_async,
    when_all,
)


@pytest.fixture(params=["relay", "rem", "relay rem"])
def make(request):
    """Makes a region for each state, on the engines in turn."""
    engines = itertools.cycle(request.param.split())
    return lambda *states, **options: [Region(s, engine=next(engines), **options) for s in states]


def all_of(regions, guard, **limits):
    return when_all(regions, lambda *states: all(map(guard, states)), **limits).run(together)


def any_of(regions, guard, **limits):
    return choose([(region, guard, identity) for region in regions], **limits)


both_calls = pytest.mark.parametrize("call", [all_of, any_of])


def asleep(regions, function, *arguments):
    """Spawns a call that must wait, and returns once it stands in every line."""
    before = [region.waiting for region in regions]
    future = spawn(function, *arguments)
    until(lambda: future.done() or all(r.waiting > n for r, n in zip(regions, before, strict=True)))
    return future


def test_a_block_has_every_region_and_their_states_in_order(make):
    inbox, outbox = regions = make(deque("x"), deque())
    entry = when_all(iter(regions), lambda i, o: i and len(o) < 8, timeout=100)
    with entry as (i, o):
        o.append(i.popleft())
        assert inbox.held_by_me and outbox.held_by_me and not any(map(is_free, regions))
    assert entry.regions == (inbox, outbox) and are_idle(regions)
    assert when_all([outbox, inbox]).run(together) == (deque("x"), deque())


def test_each_part_has_its_state_and_its_wait(make):
    a, b = regions = make(1, 2)

    def body(*_):
        a.state, b.state = b.state, a.state
        spawn(put, a, 0)
        return a.wait(lambda n: n == 0), b.state, is_free(b)

    with when_all(regions):
        assert body() == (0, 1, False)
    put(a, 3)
    assert when_all(regions, None).run(body) == (0, 3, False) and are_idle(regions)


def test_a_joint_guard_reads_each_state_and_replaces_none(make):
    a, b = regions = make(1, 2)
    assert when_all(regions, lambda *_: a.state < b.state).run(together) == (1, 2)
    with pytest.raises(RuntimeError, match="a guard must not change"):
        when_all(regions, lambda *_: setattr(b, "state", 0)).run(together)


def test_a_joint_waiter_holds_nothing_and_hears_of_each_region(make):
    regions = make(*[0] * 70)
    entered = asleep(regions, all_of, regions, bool)
    for number, region in enumerate(regions, 1):
        assert not entered.done()
        put(region, number)
    assert entered.result() == tuple(range(1, 71)) and are_idle(regions)


def test_transfers_in_any_order_keep_the_total(make):
    accounts = make(*[1000] * 5)

    def work(seed):
        pick = random.Random(seed)
        for _ in range(200):
            source, target = pair = pick.sample(accounts, 2)
            with when_all(pair, lambda s, _: s > 0) as (s, t):
                source.state = s - 1
                time.sleep(0)
                target.state = t + 1
            pick.choice(accounts).run(None, identity)
            assert sum(when_all(pick.sample(accounts, 5)).run(together)) == 5000

    for worker in [spawn(work, seed) for seed in range(4)]:
        worker.result()


def test_a_joint_entry_gets_into_busy_regions(make):
    regions = make(1, 2, 3)
    with busy(regions):
        assert [all_of(regions, bool) for _ in range(10)] == [(1, 2, 3)] * 10


def test_an_arm_on_a_busy_region_is_not_starved(make):
    regions, chosen = make(1, 2, 3), set()
    with busy(regions[:2]):
        while len(chosen) < 3:
            chosen.add(any_of(regions, bool))
    assert chosen == {(0, 1), (1, 2), (2, 3)}


def test_two_false_guards_do_not_wake_each_other(make):
    regions, stop, calls = make(0, 0), CancelToken(), Counter()

    def wait(name, order):
        when_all(order, lambda *_: calls.update([name]), token=stop).run(together)

    waiters = []
    for name, order in ("first", regions), ("second", regions[::-1]):
        waiters.append(asleep(regions, wait, name, order))
        until(lambda name=name: calls[name] and not any(region.held for region in regions))
    for _ in range(200):
        with pytest.raises(TimeoutError):
            all_of(regions, bool, timeout=0)
        time.sleep(0)
    stop.cancel()
    assert all(isinstance(it.exception(), Cancelled) for it in waiters)
    assert calls == {"first": 1, "second": 1}


def test_a_choice_runs_one_body_and_holds_only_its_region(make):
    regions = make(*[0] * 70)

    def body(state):
        return state, [n for n, region in enumerate(regions) if region.held_by_me]

    chosen = asleep(regions, choose, [(region, bool, body) for region in regions])
    put(regions[67], "job")
    assert chosen.result() == (67, ("job", [67])) and are_idle(regions)


def test_a_chosen_body_has_its_state_and_its_wait(make):
    a, b = make(0, 1)

    def body(_):
        b.state += 1
        spawn(b.run, None, lambda n: setattr(b, "state", -n))
        return b.wait(lambda n: n < 0)

    assert choose([(a, bool, identity), (b, None, body)]) == (1, -2)


def test_arms_can_share_a_region(make):
    [region] = make(0)
    arms = [(region, lambda n: n < 0, abs), (region.when_at_least(int, 5), str)]
    chosen = waiter(region, choose, arms)
    put(region, 5)
    assert chosen.result() == (1, "5") and are_idle([region])


def test_choosers_take_every_item_once(make):
    queues = make(deque(), deque(), deque())

    def consume():
        return [choose((q, bool, deque.popleft) for q in queues)[1] for _ in range(100)]

    consumers = [spawn(consume) for _ in range(4)]
    for item in range(400):
        with queues[item % 3].when(lambda q: not q) as queue:
            queue.append(item)
    assert sorted(item for it in consumers for item in it.result()) == list(range(400))


def test_keyed_arms_share_one_call_of_their_key():
    a, b, callers = Region(0), Region(0), []

    def key(state):
        callers.append(threading.get_ident())
        return state

    def arms(n):
        return [(a.when_equal(key, n), identity), (b.when(bool), identity)]

    choosers = [asleep([a, b], choose, arms(n)) for n in range(1, 21)]
    put(a, -1)
    assert callers.count(threading.get_ident()) <= 1
    for n, chooser in enumerate(choosers, 1):
        put(a, n)
        assert chooser.result() == (0, n)


def test_closing_one_region_ends_a_joint_wait(make):
    regions = make(0, 0)
    entered = asleep(regions, all_of, regions, bool)
    regions[1].close()
    assert isinstance(entered.exception(), Closed) and are_idle(regions[:1])


def test_closed_arms_drop_out_until_none_is_left(make):
    a, b = regions = make(1, 0)
    a.close()
    chosen = waiter(b, any_of, regions, bool)
    put(b, 2)
    assert chosen.result() == (1, 2)
    chosen = waiter(b, any_of, regions, callable)
    b.close()
    assert isinstance(chosen.exception(), Closed)


@both_calls
def test_limits_end_a_wait(make, call):
    regions, token = make(0, 0), CancelToken()
    for limits in {"timeout": 0}, {"timeout": 0.001}, {"deadline": time.monotonic()}:
        with pytest.raises(TimeoutError):
            call(regions, bool, **limits)
    cancelled = asleep(regions, lambda: call(regions, bool, token=token))
    token.cancel()
    assert isinstance(cancelled.exception(), Cancelled) and are_idle(regions)


@both_calls
def test_a_guards_exception_goes_to_its_own_caller(make, call):
    regions = make(0, 0)
    failed = asleep(regions, call, regions, lambda n: n and n / 0)
    put(regions[0], 1)
    assert isinstance(failed.exception(), ZeroDivisionError) and are_idle(regions)


def test_a_body_that_raises_or_is_async_lets_go(make):
    async def asynchronous(*_):
        pass

    regions = make(0, 0)
    for body, error in (lambda *_: 1 / 0, ZeroDivisionError), (asynchronous, TypeError):
        with pytest.raises(error):
            when_all(regions).run(body)
        with pytest.raises(error):
            choose([(region, None, body) for region in regions])
    assert are_idle(regions)


@pytest.mark.parametrize("broken", [[0], [1], [2], [0, 2]])
@pytest.mark.parametrize("in_block", [False, True])
def test_a_failed_invariant_keeps_no_region(make, broken, in_block):
    regions = make(1, 1, 1, invariant=bool)

    def body(*_):
        for index in broken:
            regions[index].state = 0

    with pytest.raises(InvariantError) as raised:
        if in_block:
            with when_all(regions):
                body()
        else:
            when_all(regions).run(body)
    assert isinstance(raised.value.__context__, InvariantError) == (len(broken) > 1)
    assert not any(region.held for region in regions)


def test_a_block_ends_on_another_thread(make):
    regions = make(1, 2)

    def states():
        with when_all(regions) as both:
            yield from both

    stream = states()
    assert spawn(next, stream).result() == 1 and all(region.held for region in regions)
    assert list(stream) == [2] and are_idle(regions)
    stack = contextlib.ExitStack()
    assert stack.enter_context(when_all(regions)) == (1, 2)
    spawn(stack.close).result()
    assert are_idle(regions)


def test_a_stray_exit_ends_nobody_elses_block(make):
    entry = when_all(make(1, 2))
    with entry:
        assert isinstance(spawn(entry.__exit__, None, None, None).exception(), NotHeld)
        assert all(region.held_by_me for region in entry.regions)


@both_calls
def test_a_region_that_the_caller_is_inside_is_refused(make, call):
    a, b = regions = make(1, 1)
    for inside in [b, when_all([b])] + [b.read()] * (b.engine == "relay"):
        with inside, pytest.raises(Deadlock, match="already inside"):
            call(regions, bool)
        assert not a.held
    assert are_idle(regions)


A, B = Region(1), Region(1)
BAD_REGIONS = {
    "twice": (lambda: [A, B, A], ValueError, "same region at index 0 and at index 2"),
    "adopted": (lambda: [A, Region.adopt(A.capsule())], ValueError, "same region"),
    "none": (list, ValueError, "at least one region"),
    "endless": (lambda: iter(Region, None), ValueError, "at most 1024 regions"),
    "shared": (lambda: [A, SharedRegion(8)], Unsupported, "SharedRegion.* index 1"),
    "an entry": (lambda: [A, B.when()], TypeError, "must be a Region, not Entry"),
    "no list": (lambda: A, TypeError, "one list or tuple"),
}
BAD_ARMS = {
    "none": (list, ValueError, "at least one arm"),
    "endless": (lambda: itertools.repeat((A, None, id)), ValueError, "at most 1024 arms"),
    "shared": (lambda: [(SharedRegion(8).when(), id)], Unsupported, "SharedRegion.* index 0"),
    "no region": (lambda: [([], None, id)], TypeError, "must be a Region, not list"),
    "no guard": (lambda: [(A, id)], TypeError, r"\(region, guard, body\) or \(entry, body\)"),
    "no tuple": (lambda: [A], TypeError, "each arm must be a tuple"),
    "a bad guard": (lambda: [(A, 1, id)], TypeError, "guard must be callable"),
    "a bad body": (lambda: [(A, None, id), (B, None, 1)], TypeError, "body must be callable"),
    "a reader": (lambda: [(A.read(), id)], ValueError, "reader"),
    "a timeout": (lambda: [(A.when(timeout=1), id)], ValueError, "timeout"),
    "a deadline": (lambda: [(A.when(deadline=1), id)], ValueError, "deadline"),
    "a token": (lambda: [(A.when(token=CancelToken()), id)], ValueError, "token"),
}


@pytest.mark.parametrize("mistake", BAD_REGIONS)
def test_when_all_refuses(mistake):
    regions, error, message = BAD_REGIONS[mistake]
    with pytest.raises(error, match=message):
        when_all(regions())
    assert are_idle([A, B])


@pytest.mark.parametrize("call", [choose, choose_async])
@pytest.mark.parametrize("mistake", BAD_ARMS)
def test_a_choice_refuses(call, mistake):
    arms, error, message = BAD_ARMS[mistake]
    with pytest.raises(error, match=message):
        call(arms())
    assert are_idle([A, B])


def test_a_joint_guard_and_body_must_be_callable():
    for call in lambda it: when_all([A], it), when_all([A]).run, when_all([A]).run_async:
        with pytest.raises(TypeError, match="must be callable, not int"):
            call(1)


def test_a_call_can_name_1024_regions(make):
    regions = make(*range(1024))
    assert when_all(regions).run(together) == tuple(range(1024))
    assert any_of(regions, lambda n: n == 1023) == (1023, 1023)


@both_calls
@pytest.mark.parametrize("held", [False, True])
def test_ctrl_c_ends_a_wait(make, call, held):
    regions, stack = make(0, 0), contextlib.ExitStack()

    def interrupt():
        until(lambda: any(region.waiting for region in regions))
        os.kill(os.getpid(), signal.SIGINT)

    if held:
        spawn(stack.enter_context, when_all(regions)).result()
    with stack, handling(signal.SIGINT, signal.default_int_handler):
        spawn(interrupt)
        with pytest.raises(KeyboardInterrupt):
            call(regions, bool)
    assert are_idle(regions)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@both_calls
def test_a_forks_child_forgets_waiters_and_refuses_a_spoilt_region(make, call):
    regions, [spoilt], stack = make(0, 0), make(1), contextlib.ExitStack()
    parents = asleep(regions, call, regions, bool)
    until(lambda: not any(region.held for region in regions))
    spawn(stack.enter_context, spoilt).result()

    def child():
        for region in regions:
            put(region, 1)
        with pytest.raises(RuntimeError, match="when the process forked"):
            call([*regions, spoilt], bool)
        return call(regions, bool) and not any(region.waiting for region in regions)

    with stack:
        assert in_child(child)
    with when_all(regions):
        regions[0].state = regions[1].state = 1
    assert parents.result()[1] == 1


def test_a_dump_shows_the_guards_line_in_each_region(make):
    regions, stop = make(0, 0), CancelToken()
    joint = when_all(regions, lambda left, right: left > right, token=stop)
    arms = [(region, lambda level: level > 9, identity) for region in regions]
    asleep(regions, joint.run, together)
    asleep(regions, lambda: choose(arms, token=stop))
    for region in regions:
        until(lambda region=region: region.dump().count("test_several.py:") == 2)
        dump = region.dump()
        assert "left > right" in dump and "together with other regions" in dump
        assert "level > 9" in dump and "as one arm of a choice" in dump
    stop.cancel()


def checked(source, engine):
    prelude = f"""
        import asyncio, itertools, threading, time
        from whenlock import Region, choose, choose_async, when_all
        a, b, c = (Region(0, engine="{engine}", name=name) for name in "abc")
    """
    done = script(prelude + source, env={**os.environ, "WHENLOCK_CHECK": "1"})
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.mark.parametrize(
    ("engine", "use"),
    [("relay", "entry.run(max)"), ("rem", "entry.run(max)"), ("relay", "asyncio.run(later)")],
)
def test_check_mode_reports_a_joint_guard_that_reads_outside_state(engine, use):
    source = f"""
        looks = itertools.count()
        entry = when_all([a, b], lambda *_: next(looks))
        later = entry.run_async(max)
        {use}
        later.close()
    """
    [line] = checked(source, engine).splitlines()
    assert "a guard turned true while no body ran" in line


def test_check_mode_sees_no_order_within_a_call(engine):
    source = """
        with a, b, c:
            pass
        for order in itertools.permutations([a, b, c]):
            when_all(order).run(max)
            choose((region, None, id) for region in order)
            entry = when_all(order)
            entry.__enter__()
            leaver = threading.Thread(target=entry.__exit__, args=[None] * 3)
            leaver.start()
            leaver.join()
    """
    assert checked(source, engine) == ""


def test_check_mode_sees_the_order_around_a_call(engine):
    source = """
        with c, when_all([a, b]):
            pass
        with when_all([a, b]), c:
            pass
    """
    assert 'entering region "c" from inside' in checked(source, engine)


class Node:
    def is_ready(self, *states):
        return all(states)


@pytest.mark.parametrize(
    "link",
    [
        lambda node: when_all([Region(), Region(node)]),
        lambda node: when_all([Region()], node.is_ready),
        lambda node: when_all([Region(node)]).__exit__,
    ],
)
def test_a_cycle_through_a_joint_entry_is_collected(link):
    node = Node()
    node.link = link(node)
    alive = weakref.ref(node)
    del node
    gc.collect()
    assert alive() is None
