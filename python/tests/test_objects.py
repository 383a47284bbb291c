"""Our objects behave like Python's own: for the collector, in long chains, and given too much."""

import asyncio
import gc
import itertools
import os
import weakref

import pytest
import uvloop
from support import identity, is_free, put, script, spawn
from whenlock import CancelToken, Region, SharedRegion


class Node:
    def is_ready(self, state):
        return state

    def fails_when_ready(self, state):
        return state and 1 / 0


CYCLES = {
    "the state": Region,
    "the invariant": lambda node: Region(invariant=node.is_ready),
    "an owner": lambda node: Region.adopt(Region().capsule(), owner=node),
    "a guard": lambda node: Region().when(node.is_ready),
    "a key": lambda node: Region().when_equal(node.is_ready, 1),
    "an entry's region": lambda node: Region(node).read(),
    "a bound __enter__": lambda node: Region(node).__enter__,
    "a bound __aexit__": lambda node: Region(node).when().__aexit__,
}


@pytest.mark.parametrize("through", CYCLES)
def test_a_cycle_is_collected(through):
    node = Node()
    node.link = CYCLES[through](node)
    alive = weakref.ref(node)
    del node
    gc.collect()
    assert alive() is None


def test_a_cycle_through_a_shared_regions_view_is_collected():
    region = SharedRegion(1)
    with region as view:
        view.obj.region = region
    alive = weakref.ref(region)
    del region, view
    gc.collect()
    assert alive() is None


async def wait_outside(node):
    await node.region.run_async(node.is_ready, identity, token=CancelToken(), timeout=1000)


async def wait_inside(node):
    async with node.region:
        await node.region.wait_async(node.is_ready)


async def wait_and_fail(node):
    await node.region.run_async(node.fails_when_ready, identity)


@pytest.mark.parametrize("new_loop", [asyncio.new_event_loop, uvloop.new_event_loop])
@pytest.mark.parametrize("wait", [wait_outside, wait_inside, wait_and_fail])
@pytest.mark.parametrize("woken", [False, True])
def test_a_closed_loop_keeps_no_waiter_and_no_descriptor(new_loop, wait, woken):
    def abandon_a_waiter():
        loop, node = new_loop(), Node()
        loop.set_exception_handler(lambda *_: None)
        node.region = Region(False)
        node.task = loop.create_task(wait(node))
        loop.run_until_complete(asyncio.sleep(0))
        assert node.region.waiting == 1
        loop.close()
        if woken:
            put(node.region, node)
        return weakref.ref(node)

    abandon_a_waiter()  # uvloop opens some descriptors once
    gc.collect()
    descriptors = len(os.listdir("/proc/self/fd"))
    alive = abandon_a_waiter()
    gc.collect()
    assert alive() is None and len(os.listdir("/proc/self/fd")) <= descriptors


LINKS = {
    "states": "Region(head)",
    "subclasses": "Subclass(head)",
    "entries": "Region(head).when()",
    "guards": "region.when(head).__exit__",
    "invariants": "Region(invariant=head).__enter__",
    "owners": "Region.adopt(region.address, owner=head)",
    "capsules": "Region(head).capsule()",
    "joint entries": "when_all([Region(head)])",
    "joint guards": "when_all([region], head).__exit__",
    "tokens": "CancelToken(head)",
}


@pytest.mark.parametrize("link", LINKS)
def test_a_long_chain_is_freed_on_a_small_stack(link):
    done = script(
        f"""
        import threading, weakref
        from whenlock import CancelToken, Region, when_all

        class Subclass(Region):
            pass

        def main():
            region = Region()
            head = CancelToken() if {link == "tokens"} else lambda _: True
            tail = weakref.ref(head)
            for _ in range(100_000):
                head = {LINKS[link]}
            del head
            print(tail())

        threading.stack_size(256 * 1024)
        threading.Thread(target=main).start()
        """
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "None\n", "")


def test_a_choice_has_a_limit_and_does_not_trust_a_length():
    class Boastful:
        def __init__(self):
            self.arms = [(None, str)]

        def __iter__(self):
            return self

        def __next__(self):
            if not self.arms:
                raise StopIteration
            return self.arms.pop()

        def __length_hint__(self):
            return 2**62

    region = Region(7)
    for endless in (itertools.repeat((None, str)), itertools.repeat((None, str), 2**62)):
        with pytest.raises(ValueError, match="at most 1048576"):
            region.choose(endless)
    assert region.choose(Boastful()) == (0, "7")
    assert region.choose(itertools.repeat((None, str), 2**20))[1] == "7"


def test_absurd_numbers_are_refused():
    region, huge = Region(), 10**5000
    for number in (huge, -huge):
        with pytest.raises(OverflowError, match="64-bit"):
            region.when_at_least(id, number)
        with pytest.raises(ValueError, match="not the address"):
            Region.adopt(number)
    for size in (huge, -huge, 2**64 - 1, 2**63 - 1):
        with pytest.raises(ValueError, match="size must be"):
            SharedRegion(size)
    assert is_free(region)


def test_endless_recursion_through_guards_is_an_error():
    regions = []

    def deeper(_):
        regions.append(Region())
        return regions[-1].run(deeper, identity)

    assert isinstance(spawn(deeper, None).exception(), RecursionError)
    assert not any(region.held for region in regions)
