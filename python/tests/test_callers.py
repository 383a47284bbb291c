"""What holds alike for threads, for the tasks of every library, and for greenlets."""

import contextlib
import random
import time
from collections import deque

import pytest
from callers import for_all_callers, for_all_loops, for_all_tasks
from support import are_idle, identity, together
from whenlock import (
    Cancelled,
    CancelToken,
    Closed,
    Deadlock,
    GuardFalse,
    NotHeld,
    Region,
    Timeout,
    Unsupported,
    choose,
    when_all,
)


@for_all_callers
async def test_a_body_may_let_others_run_and_only_its_own_caller_holds_the_region(me):
    region = Region(0)

    async def increment(n):
        await me.pause()
        assert region.held_by_me
        region.state = n + 1
        return "done"

    async def in_a_block():
        async with me.inside(region.when(lambda n: n >= 0)) as n:
            return await increment(n)

    async def outsider():
        for misuse in (lambda: region.state, lambda: region.__exit__(None, None, None)):
            with pytest.raises(NotHeld):
                misuse()
        return region.held_by_me

    children = [me.start(in_a_block) for _ in range(25)]
    children += [me.start(region.run, None, increment) for _ in range(25)]
    assert [await child for child in children] == ["done"] * 50
    async with me.inside(region) as n:
        assert n == 50 and await me.start(outsider) is False
        assert await me.start(region.wait, bool) is NotHeld
        assert await me.start(region.run, None, id, timeout=0) is Timeout
    assert are_idle([region])


@for_all_callers
async def test_it_wakes_a_thread_and_a_thread_wakes_it(me):
    turn = Region(0)

    async def on_thread():
        for n in range(0, 200, 2):
            with turn.when_equal(int, n):
                turn.state += 1

    other = me.on_thread(on_thread)
    for n in range(1, 200, 2):
        async with me.inside(turn.when_equal(int, n)):
            turn.state += 1
    assert await other is None and await me(turn.run, None, identity) == 200


@for_all_callers
async def test_timeouts_tokens_and_close_end_a_wait(me):
    region, token = Region(False), CancelToken()
    for limits, error in [
        ({"timeout": 0}, Timeout),
        ({"timeout": 0.01}, Timeout),
        ({"deadline": time.monotonic() + 0.02}, Timeout),
        ({"token": CancelToken(timeout=0.03)}, Cancelled),
    ]:
        assert await me.start(region.run, bool, pytest.fail, **limits) is error
    assert await me.start(region.enter_if(bool).run, id) is GuardFalse
    child = await me.in_line(region, region.run, bool, id, token=token)
    me.on_thread(token.cancel)
    assert await child is Cancelled
    child = await me.in_line(region, region.run, bool, id)
    me.on_thread(region.close)
    assert await child is Closed and region.waiting == 0


@for_all_callers
async def test_a_wait_on_a_token_says_whether_it_was_cancelled(me):
    parent = CancelToken()
    token = CancelToken(parent)
    for limits in {"timeout": 0}, {"timeout": 0.001}, {"deadline": 0}:
        assert await me(token.wait, **limits) is False
    assert await me(CancelToken(timeout=0.001).wait) is True
    sleeper = me.start(token.wait)
    assert await me(token.wait, deadline=time.monotonic() + 0.01) is False
    me.on_thread(parent.cancel)
    assert [await sleeper, await me(token.wait), await me(token.wait, 0)] == [True] * 3
    with pytest.raises(ValueError, match="timeout must be 0 or more"):
        await me(token.wait, -1)


@for_all_callers
async def test_keyed_callers_take_turns_and_readers_share_and_a_writer_waits_for_them(me):
    served, inside, may_leave = Region([]), [], []

    async def read(entry):
        async with me.inside(entry):
            inside.append(None)
            await me.soon(lambda: may_leave)
            return list(served.state)

    entries = [served.read(lambda done: len(done) == 100)] * 2
    entries.append(served.when_at_least(len, 100, read=True))
    readers = [await me.in_line(served, read, entry) for entry in entries]
    for n in reversed(range(100)):
        me.start(served.when_equal(len, n).run, lambda done, n=n: done.append(n))
    await me.soon(lambda: len(inside) == 3 and not served.waiting)
    writer = await me.in_line(served, me.put, served, "written")
    may_leave.append(True)
    assert [await reader for reader in readers] == [list(range(100))] * 3
    assert (await writer, await me(served.run, None, identity)) == (None, "written")


def ways_into_several(me, a, b):
    """Calls that wait until `b` is 7, each with its outcome."""

    async def in_a_block():
        async with me.inside(when_all([a, b], lambda _, n: n)):
            await me.pause()
            return a.state, b.state

    async def among_pairs():
        return b.choose([(lambda n: n < 0, abs), (bool, str)])

    yield [in_a_block], (0, 7)
    yield [when_all([a, b], lambda _, n: n).run, together], (0, 7)
    yield [choose, [(a, bool, str), (b, bool, str)]], (1, "7")
    if me.inside(a) is not a:  # it has no async form
        yield [among_pairs], (1, "7")


@for_all_callers
async def test_when_all_and_choose(me):
    a, b = Region(0), Region(0)
    for call, outcome in ways_into_several(me, a, b):
        await me.put(b, 0)
        child = await me.in_line(b, *call)
        assert await me.on_thread(b.run, None, lambda _: setattr(b, "state", 7)) is None
        assert await child == outcome and are_idle([a, b])


@for_all_loops
async def test_cancelling_when_all_or_choose_leaves_nothing_behind(me):
    a, b = Region(0), Region(0)
    for call, _ in ways_into_several(me, a, b):
        child = await me.in_line(b, *call)
        child.cancel()
        assert await child == "cancelled" and are_idle([a, b])


@for_all_loops
async def test_the_librarys_own_timeout_ends_a_wait_or_a_body(me):
    region = Region(False)
    for guard in (bool, None):
        with me.limit(0.01):
            await me(region.run, guard, never_ends(me))
            pytest.fail("it was not cut short")
        assert are_idle([region])


def never_ends(me):
    async def body(_):
        await me.soon(lambda: False)

    return body


@for_all_loops
@pytest.mark.parametrize("turns", range(3))
async def test_one_that_is_woken_and_cancelled_passes_the_wake_up_on(me, turns):
    jobs = Region([])
    first, second = [await me.in_line(jobs, jobs.run, bool, list.pop) for _ in range(2)]
    me.on_thread(jobs.run, None, lambda q: q.append("job")).block()
    for _ in range(turns):
        await me.pause()
    first.cancel()
    if await first == "job":
        await me(jobs.run, None, lambda q: q.append("job"))
    assert await second == "job" and are_idle([jobs])


async def wait_inside(me, region, **limits):
    """It adds 1 to the state, however the wait ends."""
    async with me.inside(region):
        try:
            return await me(region.wait, lambda n: n == 7, **limits)
        finally:
            assert region.held_by_me
            region.state += 1


@for_all_callers
async def test_a_wait_from_inside_comes_back_whatever_ends_it(me):
    region, token = Region(0), CancelToken()
    for timeout in (0, 0.001):
        assert await me.start(wait_inside, me, region, timeout=timeout) is Timeout
    child = await me.in_line(region, wait_inside, me, region, token=token)
    token.cancel()
    assert await child is Cancelled
    child = await me.in_line(region, wait_inside, me, region)
    async with me.inside(region) as endings:
        region.state = 7
    assert (endings, await child) == (3, 7) and are_idle([region])


@for_all_loops
async def test_a_wait_from_inside_comes_back_however_often_it_is_cancelled(me):
    region = Region(0)
    child = await me.in_line(region, wait_inside, me, region)
    async with me.inside(region):
        for _ in range(3):
            child.cancel()
            await me.pause()
        await me.settle()  # so it sleeps on its way back, and does not spin
        assert not child.done
    assert await child == "cancelled" and region.run(None, identity, timeout=0) == 1


@for_all_callers
async def test_polling_from_inside_with_no_time_lets_others_in(me):
    region = Region(0)
    async with me.inside(region):
        writer = me.start(me.put, region, 1)
        while not region.state:
            with contextlib.suppress(Timeout):
                await me(region.wait, bool, timeout=0)
    assert await writer is None


@for_all_callers
async def test_an_exception_of_a_guard_or_a_body_reaches_its_caller(me):
    region = Region(1)
    child = await me.in_line(region, region.run, lambda n: 1 / n < 0, pytest.fail)
    me.on_thread(region.run, None, lambda _: setattr(region, "state", 0))
    assert await child is ZeroDivisionError
    assert await me.start(region.run, None, len) is TypeError
    await me.soon(lambda: not region.held)
    assert are_idle([region])


@for_all_callers
async def test_another_caller_may_end_a_block(me):
    region = Region("ab")

    async def letters():
        async with me.inside(region) as text:
            for letter in text:
                yield letter

    async def step():
        return await anext(stream, None)

    stream, stack = letters(), contextlib.AsyncExitStack()
    assert (await me.start(step), region.held) == ("a", True)
    assert [await step(), await step()] == ["b", None] and are_idle([region])
    assert await me.start(stack.enter_async_context, me.inside(region)) == "ab" and region.held
    await stack.aclose()
    assert are_idle([region])


@for_all_tasks
async def test_a_task_has_the_state_in_an_exit_stack_or_in_anothers_generator(me):
    region = Region(7)

    async def values():
        async with region:
            yield region.state
            yield region.state

    async def step():
        return await anext(stream)

    async with contextlib.AsyncExitStack() as stack:
        assert await stack.enter_async_context(region) == region.state
    async with contextlib.aclosing(values()) as stream:
        assert [await me.start(step) for _ in range(2)] == [7, 7]
    assert are_idle([region])


@for_all_callers
async def test_re_entry_and_a_wait_from_outside_are_errors(me):
    region = Region(0)
    for entry in (region, region.read()):
        async with me.inside(entry):
            with pytest.raises(Deadlock):
                await me(region.run, None, id)
            with pytest.raises(Deadlock):
                region.run(None, id)
    with region, pytest.raises(Deadlock):
        await me(region.run, None, id)
    with pytest.raises(NotHeld):
        await me(region.wait, bool)
    assert are_idle([region])


@for_all_tasks
async def test_what_a_task_cannot_do_is_an_error(me):
    region = Region(0)

    async def outsider():
        with pytest.raises(Deadlock, match="async with"), region:
            pass
        with pytest.raises(NotHeld):
            await region.__aexit__(None, None, None)

    for entry in (region, region.read()):
        async with entry:
            assert await me.start(outsider) is None
    with pytest.raises(Unsupported, match="rem engine"):
        await Region(engine="rem").run_async(None, id)


@for_all_tasks
async def test_a_guards_stop_iteration_is_not_taken_for_an_entry(me):
    region = Region(iter([]))
    assert await me.start(region.run, next, pytest.fail) is RuntimeError and are_idle([region])


@for_all_loops
async def test_nothing_is_lost_or_doubled_under_random_timeouts(me):
    jobs, taken, count = Region(deque()), [], 2000

    async def produce():
        for job in range(count):
            with jobs.when(lambda q: len(q) < 2) as q:
                q.append(job)
        jobs.run(lambda q: not q, id)
        jobs.close()

    async def consume():
        while True:
            with me.limit(random.choice([0, 0.0001, 0.001, None])):
                await me(jobs.run, bool, lambda q: taken.append(q.popleft()))

    consumers = [me.start(consume) for _ in range(10)]
    me.on_thread(produce)
    with pytest.raises(Closed):  # it sleeps meanwhile, and leaves the GIL to the producer
        await me(jobs.run, callable, id)
    assert [await consumer for consumer in consumers] == [Closed] * 10
    assert taken == list(range(count))
