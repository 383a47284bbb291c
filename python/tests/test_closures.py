"""Guards with the same code and identical captured values are one group, and no others are."""

import asyncio

import pytest
from support import put, waiter, waiting
from whenlock import Region

WAITERS = 5


class Gauge:
    """A state that counts how often it is looked at."""

    value = calls = 0
    limit = 1

    def read(self):
        self.calls += 1
        return self.value

    def by_attribute(self, region):
        region.run(lambda state: state.read() >= self.limit, id)

    def by_local(self, region):
        limit = self.limit
        region.run(lambda state: state.read() >= limit, id)

    def by_def(self, region, limit=1):
        def is_ready(state):
            return state.read() >= limit and self

        region.run(is_ready, id)

    def by_default(self, region):
        region.run(lambda state, low=self.limit, *, high=9: low <= state.read() <= high, id)

    def by_factory(self, region):
        region.run(at_least(self.limit), id)

    def by_key(self, region):
        region.when_at_least(lambda state: state.read() * self.limit, 1).run(id)


def at_least(limit):
    return lambda state: state.read() >= limit


@pytest.mark.parametrize("way", [name for name in vars(Gauge) if name.startswith("by_")])
def test_equal_closures_are_tested_once(way):
    gauge = Gauge()
    region = Region(gauge)
    waiters = [waiter(region, getattr(gauge, way), region) for _ in range(WAITERS)]
    with region:
        gauge.calls = 0
    assert gauge.calls == 1
    with region:
        gauge.value = 1
    assert [each.result() for each in waiters] == [None] * WAITERS


@pytest.mark.parametrize("way", [name for name in vars(Gauge) if name.startswith("by_")])
def test_closures_over_different_values_are_told_apart(way):
    gauge, never = Gauge(), Gauge()
    never.limit = -1 if way == "by_key" else 5
    region = Region(gauge)
    first = waiter(region, getattr(never, way), region, *[5] * (way == "by_def"))
    second = waiter(region, getattr(gauge, way), region)
    with region:
        gauge.value = 1
    assert second.result() is None and not first.done()
    region.close()


async def run_in_another_task(region, limit):
    await asyncio.create_task(region.run_async(lambda state: state.read() >= limit, id))


async def wait_in_another_task(region, limit):
    async with region:
        await asyncio.create_task(region.wait_async(lambda state: state.read() >= limit))


@pytest.mark.parametrize("take", [run_in_another_task, wait_in_another_task])
def test_equal_closures_are_tested_once_when_other_tasks_do_the_waiting(take):
    gauge = Gauge()
    region = Region(gauge)

    async def main():
        tasks = [await waiting(region, take(region, 1)) for _ in range(WAITERS)]
        async with region:
            gauge.calls = 0
        calls = gauge.calls
        async with region:
            gauge.value = 1
        await asyncio.gather(*tasks)
        return calls

    assert asyncio.run(main()) == 1


def test_values_that_are_equal_but_not_identical_are_told_apart():
    region, flags = Region(), [[], []]

    def wait(flag):
        return region.run(lambda _: flag, lambda _: flag.pop())

    first, second = [waiter(region, wait, flag) for flag in flags]
    with region:
        flags[1].append("second")
    assert second.result() == "second" and not first.done()
    region.close()


def test_the_same_code_with_other_globals_is_told_apart():
    region, code = Region(0), compile("lambda n: n == wanted", "guard", "eval")
    first, second = [waiter(region, region.run, eval(code, {"wanted": n}), int) for n in (1, 2)]
    put(region, 2)
    assert second.result() == 2 and not first.done()
    region.close()


# Each of these waits for a variable of its own, and offers a way to set it.


def set_by_a_callback(wait, offer):
    done = False

    def finish():
        nonlocal done
        done = True

    offer(finish)
    wait(lambda _: done)


def parameter_set_by_a_callback(wait, offer, done=False):
    def outer():
        def finish():
            nonlocal done
            done = True

        return finish

    offer(outer())
    wait(lambda _: done)


def set_once_its_function_has_returned(wait, offer):
    def make():
        done = False

        def finish():
            nonlocal done
            done = True

        return finish, lambda _: done

    finish, guard = make()
    offer(finish)
    wait(guard)


def stepped(generator):
    def run(wait, offer):
        steps = generator(wait)
        offer(lambda: next(steps))
        next(steps)()

    run.__name__ = generator.__name__
    return run


@stepped
def set_again_by_its_function(wait):
    done = False
    yield lambda: wait(lambda _: done)
    done = True
    yield


@stepped
def set_in_a_loop(wait):
    for done in (False, True):
        yield lambda: wait(lambda _: done)  # noqa: B023


@stepped
def set_by_a_comprehension(wait):
    done = False
    yield lambda: wait(lambda _: done)
    yield any(done := each for each in [True])


@stepped
def set_for_the_first_time(wait):
    def guard(_):
        try:
            return done
        except NameError:
            return False

    yield lambda: wait(guard)
    done = True
    yield


@pytest.mark.parametrize(
    "function",
    [
        set_by_a_callback,
        parameter_set_by_a_callback,
        set_once_its_function_has_returned,
        set_again_by_its_function,
        set_in_a_loop,
        set_by_a_comprehension,
        set_for_the_first_time,
    ],
)
def test_each_waiters_own_flag_is_its_own(function):
    region, setters = Region(), []
    waiters = [
        waiter(region, function, lambda guard: region.run(guard, id), setters.append)
        for _ in range(3)
    ]
    while waiters:
        assert not any(each.done() for each in waiters)
        with region:
            setters.pop()()
        waiters.pop().result()
