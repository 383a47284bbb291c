"""Who goes next: nobody starves, and a fair region is strict, for every kind of caller."""

import pytest
from callers import for_all_callers, for_all_loops, for_all_tasks
from support import are_idle, identity
from whenlock import (
    Cancelled,
    CancelToken,
    Closed,
    Region,
    SharedRegion,
    Timeout,
    choose,
    when_all,
)

fair_or_not = pytest.mark.parametrize("fair", [False, True], ids=["default", "fair"])

WAYS_TO_TAKE = {
    "one": lambda me, pool: me(pool.run, bool, list.pop),
    "key": lambda me, pool: me(pool.when_at_least(len, 1).run, list.pop),
    "all": lambda me, pool: me(when_all([pool], bool).run, list.pop),
    "any": lambda me, pool: me(choose, [(pool, bool, list.pop)]),
    "inside": lambda me, pool: take_from_inside(me, pool),
}


async def take_from_inside(me, pool):
    async with me.inside(pool):
        (await me(pool.wait, bool)).pop()


async def turns_in_a_pool(me, pool, take, is_enough):
    """Eight clients take a permit, work, give it back, and at once ask again."""
    turns = [0] * 8

    async def client(number):
        while not is_enough(turns):
            await WAYS_TO_TAKE[take](me, pool)
            turns[number] += 1
            await me.pause()
            await me(pool.run, None, lambda permits: permits.append(None))

    clients = [await me.in_line(pool, client, number) for number in range(len(turns))]
    await me(pool.run, None, lambda permits: permits.extend([None] * 2))
    assert [await client for client in clients] == [None] * len(turns)
    return turns


@for_all_callers
@fair_or_not
@pytest.mark.parametrize("take", WAYS_TO_TAKE)
async def test_a_pool_serves_everybody(me, take, fair):
    await turns_in_a_pool(me, Region([], fair=fair), take, lambda turns: min(turns) >= 10)


@for_all_loops
@fair_or_not
async def test_a_pool_serves_the_callers_of_one_loop_evenly(me, fair):
    turns = await turns_in_a_pool(me, Region([], fair=fair), "one", lambda it: sum(it) >= 400)
    assert min(turns) >= 0.9 * max(turns)


def sign(name):
    return lambda names: names.append(name)


def its_own_guard():
    return lambda names, _=object(): names  # noqa: B008


@for_all_loops
@fair_or_not
@pytest.mark.parametrize("guard", [lambda: bool, its_own_guard], ids=["one guard", "many"])
async def test_the_callers_of_one_loop_go_in_order_and_a_newcomer_goes_last(me, guard, fair):
    names = Region([], fair=fair)
    for number in range(10):
        await me.in_line(names, names.run, guard(), sign(number))
    await me(names.run, None, sign("opened"))
    assert await me(names.run, guard(), list) == ["opened", *range(10)]


async def line_of_threads_and_callers(me, names, limits):
    """One for each of `limits`, with guards of their own. The odd ones are threads."""
    line = []
    for number, its_limits in enumerate(limits):
        start = me.on_thread if number % 2 else me.start
        line.append(start(names.run, its_own_guard(), sign(number), **its_limits))
        await me.soon(lambda: names.waiting == len(line) and not names.held)
    return line


@for_all_callers
async def test_a_fair_region_has_one_line_for_threads_and_all_others(me):
    names = Region([], fair=True)
    await line_of_threads_and_callers(me, names, [{}] * 8)
    await me(names.run, None, sign("opened"))
    assert await me(names.run, None, list) == ["opened", *range(8)]


@for_all_callers
async def test_in_a_fair_region_no_state_is_missed(me):
    counter = Region(0, fair=True)
    watchers = [await me.in_line(counter, counter.run, n.__eq__, identity) for n in (7, 3, 4)]
    for n in range(10):
        await me.put(counter, n)
    assert [await watcher for watcher in watchers] == [7, 3, 4]


@for_all_callers
async def test_in_a_fair_region_one_whose_token_is_cancelled_passes_its_turn_on(me):
    names, token = Region([], fair=True), CancelToken()
    line = await line_of_threads_and_callers(me, names, [{"token": token}] * 2 + [{}] * 3)
    async with me.inside(names) as signed:
        signed.append("opened")
        token.cancel()
    assert [await each for each in line] == [Cancelled] * 2 + [None] * 3
    assert signed == ["opened", 2, 3, 4]


@for_all_loops
async def test_in_a_fair_region_one_that_is_cancelled_with_the_turn_passes_it_on(me):
    names = Region([], fair=True)
    first, *rest = await line_of_threads_and_callers(me, names, [{}] * 4)
    names.run(None, sign("opened"))
    first.cancel()
    entered = [0] * (await first is None)  # anyio cancels no task that is ready to run
    assert [await each for each in rest] == [None] * 3
    assert names.run(None, list) == ["opened", *entered, 1, 2, 3]


async def overtaken_waiter(me, region):
    """A caller that has lost many times, and has just been woken again. The state is then 1."""
    child = await me.in_line(region, region.run, bool, identity)
    for _ in range(5):
        with region:
            region.state = 1
        with region:
            region.state = 0
        await me.settle()
    with region:
        region.state = 1
    assert not child.done
    return child


@for_all_tasks
@fair_or_not
async def test_a_blocking_entry_on_a_loops_thread_never_waits_for_that_loops_task(me, fair):
    region = Region(0, fair=fair, counters=True)
    child = await overtaken_waiter(me, region)
    sleeps = region.counters["sleeps"]
    for limits in {}, {"timeout": 0}:
        assert region.run(bool, identity, **limits) == 1
        assert region.read(**limits).run(identity) == 1
        assert when_all([region], **limits).run(identity) == 1
        assert choose([(region, bool, identity)], **limits) == (0, 1)
    assert region.counters["sleeps"] == sleeps and await child == 1


@for_all_loops
@fair_or_not
async def test_a_loop_that_has_stopped_holds_nobody_up_for_good(me, fair):
    region = Region(0, fair=fair)
    child = await me.in_line(region, region.run, bool, identity)
    in_line = me.on_thread(region.run, bool, identity)
    await me.soon(lambda: region.waiting == 2 and not region.held)
    with region:
        region.state = 1
    # The loop stands still during these.
    assert (in_line.block(), me.on_thread(region.run, None, identity).block()) == (1, 1)
    assert await child == 1


@for_all_callers
@pytest.mark.parametrize("broken_first", [False, True])
async def test_a_choice_never_drops_a_guards_exception(me, broken_first):
    for _ in range(20):
        a, b, raised = Region(0), Region(0), []

        def broken(n, raised=raised):
            raised += [None] * n
            return n and 1 / 0

        choice = me.start(choose, [(a, broken, id), (b, bool, str)])
        await me.soon(lambda a=a, b=b: a.waiting and b.waiting)
        async with me.inside(when_all([a, b] if broken_first else [b, a])):
            a.state = b.state = 1
        assert await choice == (ZeroDivisionError if raised else (1, "1")) and are_idle([a, b])


@for_all_callers
@pytest.mark.parametrize(("regions", "users", "reading"), [(1, 4, True), (12, 2, False)])
async def test_a_choice_serves_busy_arms_beside_one_that_is_ready(me, regions, users, reading):
    busy, is_served = [Region(1) for _ in range(regions)], False

    async def use(region):
        while not is_served:
            async with me.inside(region.read() if reading else region):
                await me.pause()

    others = [me.start(use, region) for region in busy * users]
    await me.soon(lambda: all(region.held for region in busy))
    arms = [(region, bool, id) for region in [Region(1), *busy]]
    while not is_served:
        is_served = (await me(choose, arms))[0] > 0
        await me.pause()
    assert [await other for other in others] == [None] * len(others)


@for_all_callers
async def test_closing_reaches_a_joint_entry_that_waits_for_another_region(me):
    a, b, third = Region(), Region(), Region()
    async with me.inside(a):
        joint = await me.in_line(a, when_all([a, b, third]).run, pytest.fail)
        third.close()
        assert await joint is Closed


@for_all_callers
async def test_a_joint_entry_whose_guard_is_false_keeps_no_readers_out(me):
    table, jobs, token = Region(7), Region(0), CancelToken()
    joint = await me.in_line(jobs, when_all([table, jobs], lambda _, n: n, token=token).run, max)
    await me.soon(lambda: table.waiting and not table.held and not jobs.held)
    async with me.inside(table.read()):
        await me.put(jobs, 0)  # it now wants to test its guard again
        for _ in range(30):
            await me.pause()
            assert await me.start(table.read().run, identity) == 7
    token.cancel()
    assert await joint is Cancelled


@for_all_loops
@pytest.mark.parametrize("first_reads", [False, True])
async def test_one_exit_tests_a_long_lines_guard_once_or_twice(me, first_reads):
    region, calls = Region(1), []

    def guard(state):
        calls.append(None)
        return state

    async with me.inside(region.read() if first_reads else region):
        line = [me.start(region.run, guard, identity) for _ in range(300)]
        await me.soon(lambda: region.waiting == len(line))
        calls.clear()
    assert len(calls) <= 2 and [await each for each in line] == [1] * len(line)


@for_all_callers
async def test_a_try_does_not_overtake_in_a_fair_region(me):
    region = Region(0, fair=True)
    first = await me.in_line(region, take_and_close, me, region)
    await me.put(region, 1)
    with pytest.raises((Timeout, Closed)):
        await me(region.run, bool, pytest.fail, timeout=0)
    assert await first == 1


async def take_and_close(me, region):
    async with me.inside(region.when(bool)) as state:
        region.close()
        return state


def test_a_region_says_whether_it_is_fair():
    assert Region(fair=True).fair and Region.adopt(Region(fair=True).capsule()).fair
    assert not (Region().fair or Region(engine="rem").fair or SharedRegion(1).fair)
    with pytest.raises(AttributeError):
        Region().fair = True


def test_fairness_is_refused_where_it_cannot_be_had():
    with pytest.raises(ValueError, match=r"rem engine cannot be fair"):
        Region(engine="rem", fair=True)
    with pytest.raises(ValueError, match=r"SharedRegion cannot be fair"):
        SharedRegion(1, fair=True)
