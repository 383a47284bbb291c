"""Posts, draining closes, priorities and the pool recipe, for every kind of caller."""

import gc

import pytest
from callers import for_all_callers, for_all_loops
from support import are_idle, identity, recipe_pool
from whenlock import Closed, GuardFalse, Region, Timeout, choose

each_order = pytest.mark.parametrize("fair", [False, True])


def add_one(region):
    region.post(lambda n: setattr(region, "state", n + 1))


@each_order
@for_all_callers
async def test_posts_run_in_order_once_the_holder_leaves_and_wake_a_waiter(me, fair):
    region = Region([], fair=fair)

    async def post_more():
        for n in (1, 2):
            assert region.post(lambda log, n=n: log.append(n) or "ignored") is None
        return await me(region.run, None, list)

    sleeper = await me.in_line(region, region.run, lambda log: len(log) == 3, list)
    async with me.inside(region) as log:
        region.post(lambda log: log.append(0))
        other = await me.in_line(region, post_more)
        assert log == []
    assert await other == await sleeper == [0, 1, 2]


@for_all_callers
async def test_a_post_works_beside_readers_in_a_wait_from_inside_and_after_close(me):
    region, seen = Region(0), []
    async with me.inside(region.read()):
        add_one(region)
        assert region.state == 0
    async with me.inside(region):
        add_one(region)
        assert await me(region.wait, lambda n: n == 2) == 2
    region.close()
    add_one(region)
    region.post(seen.append)
    assert seen == [3] and not region.held


@for_all_loops
async def test_a_task_that_is_cancelled_while_the_region_is_busy_gives_its_slot_back(me):
    slots, never = Region(0), Region(False)

    async def use():
        try:
            await me(never.run, bool, id)
        finally:
            add_one(slots)

    user = await me.in_line(never, use)
    async with me.inside(slots):
        user.cancel()
        assert await user == "cancelled"
    assert await me(slots.run, None, identity) == 1


@for_all_callers
async def test_a_lease_that_is_collected_inside_the_region_comes_back(me):
    slots = Region(0)

    class Lease:
        def __del__(self):
            add_one(slots)

    async with me.inside(slots):
        lease = Lease()
        lease.cycle = lease
        del lease
        gc.collect()
    assert await me(slots.run, None, identity) == 1


@each_order
@for_all_callers
async def test_a_queue_that_is_closed_with_items_is_drained(me, fair):
    queue = Region([1, 2], fair=fair)
    hopeless = await me.in_line(queue, queue.run, lambda q: len(q) > 2, id)
    queue.close(drain=True)
    assert queue.closed and await hopeless is Closed
    assert [await me.start(queue.run, bool, list.pop) for _ in range(3)] == [2, 1, Closed]
    queue.close()
    assert await me.start(queue.run, None, id) is Closed


@for_all_callers
async def test_a_choice_is_closed_once_every_arm_is_drained(me):
    a, b = Region(["a"]), Region([])
    arms = [(a, bool, list.pop), (b, bool, list.pop)]
    a.close(drain=True)
    assert await me(choose, arms) == (0, "a")
    chooser = await me.in_line(b, choose, arms)
    b.post(lambda q: q.append("b"))
    assert await chooser == (1, "b")
    chooser = await me.in_line(b, choose, arms)
    b.close(drain=True)
    assert await chooser is Closed


@for_all_callers
async def test_urgent_jobs_go_before_normal_ones(me):
    urgent, normal = Region([0] * 9), Region([0] * 9)
    arms = [(urgent, bool, list.pop), (normal, bool, list.pop)]
    async with me.inside(urgent):
        first = await me.in_line(urgent, choose, arms, ordered=True)
    assert await first == (0, 0)
    assert [(await me(choose, arms, ordered=True))[0] for _ in range(17)] == [0] * 8 + [1] * 9
    pairs = [(bool, id), (None, id), (None, id)]
    assert {urgent.choose(pairs, ordered=True)[0] for _ in range(20)} == {1}


@pytest.mark.parametrize("ordered", [False, True])
@for_all_callers
async def test_any_ready_arm_or_else_go_on_waits_for_a_busy_region(me, ordered):
    a, b = Region([]), Region(["b"])
    arms = [(a.enter_if(bool), list.pop), (b.enter_if(bool), list.pop)]
    for expected in [(1, "b"), GuardFalse]:
        async with me.inside(b):
            chooser = await me.in_line(b, choose, arms, ordered=ordered)
        assert await chooser == expected
    assert await me.start(choose, arms, ordered=ordered) is GuardFalse and are_idle([a, b])


@for_all_callers
async def test_a_false_enter_if_arm_drops_out_and_the_others_wait_on(me):
    a, b = Region([]), Region([])
    arms = [(a.enter_if(bool), list.pop), (b.when(bool), list.pop)]
    assert await me.start(choose, arms, timeout=0.001) is Timeout
    chooser = await me.in_line(b, choose, arms)
    b.post(lambda q: q.append("b"))
    assert await chooser == (1, "b")


@for_all_callers
async def test_the_pool_has_a_limit_a_timeout_and_a_shutdown(me):
    pool = recipe_pool(1)

    async def borrow(timeout=None):
        async with me.inside(pool.lease(timeout)):
            pass

    async def close():
        pool.close()

    async with me.inside(pool.lease()) as connection:
        assert await me.start(borrow, 0.001) is Timeout
        late = await me.in_line(pool.stock, borrow)
        closer = me.on_thread(close)
        assert await late is Closed and not connection.closed
    assert await closer is None and connection.closed
    assert await me.start(borrow) is Closed


@pytest.mark.parametrize("victim", range(3))
@for_all_loops
async def test_the_pool_loses_nothing_to_a_cancellation_at_any_await(me, victim):
    """The cancellation comes one step later each time, until it comes too late."""
    pool, users, outcome, steps = recipe_pool(1), [], "cancelled", 0
    leases = []  # so that no finalizer makes up for a loss

    async def borrow():
        leases.append(pool.lease())
        async with me.inside(leases[-1]) as connection:
            assert not users
            users.append(connection)
            try:
                await me.pause()
                await me.pause()
            finally:
                users.pop()

    async def keep_busy():
        for _ in range(3):
            async with me.inside(pool.stock):
                await me.pause()

    while outcome == "cancelled" or steps < 5:
        children = [me.start(part) for part in (borrow, borrow, borrow, keep_busy)]
        for _ in range(steps := steps + 1):
            await me.pause()
        children[victim].cancel()
        outcome = await children.pop(victim)
        assert outcome in ("cancelled", None)
        assert [await child for child in children] == [None] * 3
        assert pool.stock.run(None, lambda stock: stock.lent) == {} and are_idle([pool.stock])
