"""A `with` block that ends always lets go, whichever thread or task ends it."""

import asyncio
import contextlib
import gc
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import identity, in_child, is_free, put, spawn, until
from whenlock import Deadlock, InvariantError, NotHeld, OwnerDied, Region, SharedRegion, Unsupported

MANAGERS = {
    "region": identity,
    "when": lambda region: region.when(lambda _: True),
    "read": lambda region: region.read(),
}


@pytest.fixture(params=MANAGERS)
def way_in(request):
    return MANAGERS[request.param]


@pytest.fixture
def other():
    """Runs a function on one other thread, which stays alive."""
    with ThreadPoolExecutor(1) as pool:
        yield lambda *call: pool.submit(*call).result()


def inside(manager):
    with manager:
        yield


async def inside_async(manager):
    async with manager:
        yield


class Wrapper:
    def __init__(self, manager):
        self.manager = manager

    def __enter__(self):
        return self.manager.__enter__()

    def __exit__(self, *exception):
        return self.manager.__exit__(*exception)

    async def __aenter__(self):
        return await self.manager.__aenter__()

    async def __aexit__(self, *exception):
        return await self.manager.__aexit__(*exception)


def generator(manager):
    block = inside(manager)
    return lambda: next(block), lambda: next(block, None)


def closed_generator(manager):
    block = inside(manager)
    return lambda: next(block), block.close


def exit_stack(manager):
    stack = contextlib.ExitStack()
    return lambda: hasattr(manager, "__exit__") and stack.enter_context(manager), stack.close


def context_manager(manager):
    return exit_stack(contextlib.contextmanager(inside)(manager))


def wrapper(manager):
    return generator(Wrapper(manager))


BLOCKS = [generator, closed_generator, exit_stack, context_manager, wrapper]


@pytest.mark.parametrize("block", BLOCKS)
def test_another_thread_ends_the_block(way_in, block, other):
    region = Region(0)
    begin, end = block(way_in(region))
    other(begin)
    writer = spawn(put, region, 1)
    until(lambda: region.waiting)
    end()
    writer.result()
    assert not region.held and not other(lambda: region.held_by_me)
    assert other(region.run, None, identity) == 1


@pytest.mark.parametrize("block", BLOCKS)
def test_the_thread_that_began_it_may_have_ended(way_in, block):
    region = Region()
    for step in block(way_in(region)):
        thread = threading.Thread(target=step)
        thread.start()
        thread.join()
    assert not region.held


def test_it_works_on_both_engines_and_checks_the_invariant(engine, other):
    region = Region([], engine=engine, invariant=lambda items: not items)
    begin, end = generator(region)
    begin()
    region.state.append(1)
    with pytest.raises(InvariantError):
        other(end)
    assert not region.held


def test_a_block_can_move_after_a_wait_from_inside(way_in, other):
    region = Region(0)

    def block():
        with way_in(region):
            spawn(put, region, 1)
            region.wait(identity)
            yield

    steps = block()
    other(next, steps)
    steps.close()
    assert not region.held


def test_each_reader_gives_up_its_own_share(other):
    region = Region()
    entry = region.read()
    begin, end = generator(entry)
    other(begin)
    with entry:
        end()
        assert region.held_by_me and not other(lambda: region.held_by_me)
    assert not region.held


def test_a_stray_exit_ends_no_statement(way_in, other):
    region = Region()
    manager = way_in(region)
    begin, end = generator(manager)
    other(begin)
    for stray in (manager, region, region.read()):
        with pytest.raises(NotHeld):
            stray.__exit__(None, None, None)
        with pytest.raises(NotHeld):
            type(stray).__exit__(stray, None, None, None)
    assert other(lambda: region.held_by_me)
    end()
    with pytest.raises(NotHeld):
        other(manager.__exit__, None, None, None)
    assert is_free(region)


def test_a_thread_knows_each_of_many_reads_and_a_stray_exit_ends_none(other):
    regions = [Region() for _ in range(100)]
    begin, end = generator(regions[0].read())
    other(begin)
    with contextlib.ExitStack() as stack:
        for region in regions[1:]:
            stack.enter_context(region.read())
        assert [region.held_by_me for region in regions] == [False] + [True] * 99
        with pytest.raises(NotHeld):
            regions[0].__exit__(None, None, None)
        with pytest.raises(Deadlock), regions[-1].read():
            pass
    assert not is_free(regions[0])
    end()
    assert not any(region.held for region in regions)


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_the_child_of_a_fork_cannot_end_a_read_that_it_did_not_inherit(other):
    region = Region()
    begin, end = generator(region.read())
    other(begin)

    def is_refused():
        with pytest.raises(NotHeld):
            end()
        return is_free(region)

    assert in_child(is_refused)
    end()


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize("forks", [1, 2])
@pytest.mark.parametrize("ended_by", ["the forking thread", "a new thread"])
def test_a_read_that_is_inherited_outlasts_other_readers_in_the_child(forks, ended_by):
    region = Region()
    begin, end = generator(region.read())

    def read():
        with region.read():
            pass

    def go_on(forks):
        if forks:
            return in_child(lambda: go_on(forks - 1))
        spawn(read).result()
        end() if ended_by == "the forking thread" else spawn(end).result()
        return not region.held

    begin()
    assert go_on(forks)
    end()


def after_a_threads_end(first, then):
    """Runs `first` on a thread, and `then` on a later one that the system gave the same id."""
    ended = spawn(lambda: first() or (threading.get_ident(), threading.get_native_id()))
    ident, kernels_id = ended.result()
    until(lambda: not Path(f"/proc/self/task/{kernels_id}").exists())
    tried, found = threading.Semaphore(0), threading.Event()

    def candidate():
        if threading.get_ident() == ident:
            found.set()
            tried.release()
            return then()
        tried.release()
        found.wait()  # so that the next thread gets another id

    for _ in range(100):
        outcome = spawn(candidate)
        tried.acquire()
        if found.is_set():
            return outcome.result()
    found.set()
    pytest.skip("this system did not use a thread's id again")


@pytest.mark.parametrize("first_use", ["enters", "enters in a task", "looks", "exits", "ends it"])
def test_a_thread_does_not_inherit_a_block_with_the_id_of_one_that_ended(engine, first_use):
    region = Region(0, engine=engine)
    begin, end = generator(region)

    def namesake():
        if first_use == "enters":
            with pytest.raises(TimeoutError):
                region.run(None, pytest.fail, timeout=0)
        elif first_use == "enters in a task":
            with pytest.raises(TimeoutError if engine == "relay" else Unsupported):
                asyncio.run(region.run_async(None, pytest.fail, timeout=0))
        elif first_use == "exits":
            with pytest.raises(NotHeld):
                region.__exit__(None, None, None)
        elif first_use == "ends it":
            end()
        return region.held_by_me, region.held

    assert after_a_threads_end(begin, namesake) == (False, first_use != "ends it")
    end()
    assert is_free(region)


def test_nor_does_it_inherit_the_block_of_a_task_whose_loop_has_ended(way_in):
    region = Region()

    async def block():
        async with way_in(region):
            yield

    def step(awaitable):
        async def main():
            sys.set_asyncgen_hooks(None, None)  # or the loop would close the generator
            await awaitable()

        asyncio.run(main())

    def namesake():
        with pytest.raises(TimeoutError):
            region.run(None, pytest.fail, timeout=0)
        return region.held_by_me, region.held

    steps = block()
    assert after_a_threads_end(lambda: step(steps.__anext__), namesake) == (False, True)
    step(steps.aclose)
    assert is_free(region)


@pytest.mark.parametrize("first_use", ["enters", "repairs"])
def test_a_thread_with_the_id_of_one_that_ended_in_a_shared_region_hears_of_the_death(first_use):
    region = SharedRegion(1)
    begin, end = generator(region)

    def namesake():
        if first_use == "enters":
            with pytest.raises(OwnerDied), region:
                pass
        assert region.repair(bytes)
        assert not region.held_by_me
        return region.run(None, bytes)

    assert after_a_threads_end(begin, namesake) == b"\0"
    with pytest.raises(NotHeld):
        end()


@pytest.mark.parametrize("then", ["uses it", "ends", "is the main thread"])
def test_a_shared_region_is_left_by_the_thread_that_entered(then):
    region = SharedRegion(1)
    begin, end = generator(region)
    with ThreadPoolExecutor(1) as pool:
        on_pool = lambda *call: pool.submit(*call).result()  # noqa: E731
        begin() if then == "is the main thread" else on_pool(begin)
        with pytest.raises(Unsupported, match="thread that entered"):
            on_pool(end) if then == "is the main thread" else end()
        if then == "uses it":
            assert on_pool(region.run, None, bytes) == b"\0"
        if then != "ends":
            until(lambda: not region.held)
    assert region.run(None, bytes) == b"\0"


def async_generator(manager):
    block = inside_async(manager)
    return lambda: anext(block), lambda: anext(block, None)


def closed_async_generator(manager):
    block = inside_async(manager)
    return lambda: anext(block), block.aclose


def async_exit_stack(manager):
    stack = contextlib.AsyncExitStack()
    return lambda: stack.enter_async_context(manager), stack.aclose


def async_context_manager(manager):
    return async_exit_stack(contextlib.asynccontextmanager(inside_async)(manager))


def async_wrapper(manager):
    return async_generator(Wrapper(manager))


async def awaited(step):
    return await step()


@pytest.mark.parametrize(
    "block",
    [
        async_generator,
        closed_async_generator,
        async_exit_stack,
        async_context_manager,
        async_wrapper,
    ],
)
@pytest.mark.parametrize("ended_on", ["its loop", "another thread's loop"])
def test_another_task_ends_the_block(way_in, block, ended_on):
    region = Region(0)

    async def main():
        begin, end = block(way_in(region))
        await asyncio.create_task(awaited(begin))
        writer = asyncio.create_task(region.run_async(None, identity))
        while not region.waiting:
            await asyncio.sleep(0)
        if ended_on == "its loop":
            await asyncio.create_task(awaited(end))
        else:
            await asyncio.to_thread(asyncio.run, awaited(end))
        return await writer

    assert asyncio.run(main()) == 0 and is_free(region)


def test_an_async_generators_hold_goes_with_it_from_task_to_task():
    region = Region(0)

    async def bump():
        async with region:
            region.state += 1

    async def is_inside():
        return region.held_by_me

    async def changes():
        async with region:
            while True:
                yield region.state
                bumper, seen = asyncio.create_task(bump()), region.state
                assert not await asyncio.create_task(is_inside())
                await region.wait_async(seen.__lt__)
                await bumper
                region.state *= 10

    async def main():
        if hasattr(asyncio, "eager_task_factory"):
            asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
        async with contextlib.aclosing(changes()) as stream:
            seen = [await asyncio.ensure_future(anext(stream)) for _ in range(3)]
            assert not region.held_by_me
        return seen

    assert asyncio.run(main()) == [0, 10, 110] and is_free(region)


@pytest.mark.parametrize("same_task", [True, False])
def test_nested_async_context_managers_lend_the_hold_to_their_block(same_task):
    region, second = Region(0), Region(0)

    @contextlib.asynccontextmanager
    async def inner(each):
        async with each:
            yield
            each.state += 1

    @contextlib.asynccontextmanager
    async def outer():
        async with inner(region), inner(second):
            yield
            region.state *= 10

    async def main():
        stack = contextlib.AsyncExitStack()
        await stack.enter_async_context(outer())
        assert region.held_by_me and second.held_by_me
        with pytest.raises(Deadlock):
            async with outer():
                pass
        setter = asyncio.create_task(region.run_async(None, lambda _: setattr(region, "state", 4)))
        assert await region.wait_async(identity) == 4
        await setter
        await (stack.aclose() if same_task else asyncio.create_task(stack.aclose()))
        assert not region.held_by_me and not second.held_by_me

    asyncio.run(main())
    assert (region.run(None, identity), second.run(None, identity)) == (41, 1)


def test_a_stray_async_exit_ends_no_statement(way_in):
    region = Region()
    manager = way_in(region)

    async def main():
        async with manager:
            for stray in (manager, region):
                with pytest.raises(NotHeld):
                    await asyncio.create_task(stray.__aexit__(KeyError, KeyError(), None))
            assert region.held_by_me

    asyncio.run(main())
    assert is_free(region)


def test_a_task_that_meets_its_own_abandoned_generator_is_told_the_cure():
    region = Region()

    async def main():
        async for _ in inside_async(region):
            break
        with pytest.raises(Deadlock, match=r"async generator.*aclosing"):
            await region.run_async(None, identity)
        gc.collect()
        await asyncio.create_task(region.run_async(None, identity))  # once asyncio has closed it

    asyncio.run(main())
    assert is_free(region)
