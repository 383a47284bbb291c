"""`Entry` and the `with` methods are made without PyO3, and must act like any other objects."""

import contextlib
import gc
import inspect
import pickle
import sys
import weakref

import pytest
from support import identity, is_free
from whenlock import CancelToken, Entry, Region


class Thing:
    def __call__(self, state):
        return True


def test_when_takes_its_arguments_as_its_signature_says():
    region = Region(1)
    signature = "(guard=None, *, timeout=None, deadline=None, token=None, nested=False)"
    assert str(inspect.signature(region.when)) == signature
    assert region.when(None, token=None, deadline=None).run(identity) == 1
    with pytest.raises(TimeoutError):
        region.when(**{"".join("timeout"): 0, "guard": lambda n: n == 0}).run(pytest.fail)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda region: region.when(bool, 1.0), "positional"),
        (lambda region: region.when(bool, guard=bool), "multiple values for 'guard'"),
        (lambda region: region.when(bool, timout=1), "unexpected keyword 'timout'"),
        (lambda region: region.when().run(), "1 positional"),
        (lambda region: region.when().run(bool, timeout=1), "unexpected keyword"),
        (lambda region: region.when().__enter__(1), "0 positional"),
        (lambda region: region.__exit__(), "3 positional"),
        (lambda region: Entry.__enter__(region), "doesn't apply"),
        (lambda region: vars(Entry)["__enter__"].__get__(region)(region), "doesn't apply"),
        (lambda region: Region.when(1), "doesn't apply"),
        (lambda region: Entry(), "cannot create"),
        (lambda region: type(region.__enter__)(), "cannot create"),
        (lambda region: type("Child", (Entry,), {}), "not an acceptable base"),
        (lambda region: pickle.dumps(region.when()), "cannot pickle"),
    ],
)
def test_a_wrong_call_is_refused(call, complaint):
    region = Region()
    with pytest.raises(TypeError, match=complaint):
        call(region)
    assert is_free(region)


def test_the_with_methods_work_unbound_and_kept():
    region = Region(1)
    for manager in (region, region.when(bool)):
        with contextlib.ExitStack() as stack:
            assert stack.enter_context(manager) == 1 and region.held_by_me
        enter, leave = manager.__enter__, manager.__exit__
        for _ in range(2):
            assert enter.__call__() == 1 and region.held_by_me
            leave(*[None] * 3)
    assert is_free(region)


def test_many_entries_at_once_stay_distinct():
    for _ in range(2):
        entries = [Region(n).when() for n in range(100)]
        assert [entry.run(identity) for entry in entries] == list(range(100))


def test_an_entry_keeps_nothing_once_it_is_dropped():
    region, guard, token = Region(), Thing(), CancelToken()

    def counts():
        gc.collect()  # a free-threaded Python adds up its threads' counts of a class only then
        return [sys.getrefcount(part) for part in (region, guard, token, Entry)]

    before = counts()
    for _ in range(100):
        with region.when(guard, token=token):
            pass
        with pytest.raises(ValueError):
            region.when(guard, timeout=-1)
    assert counts() == before


def test_a_cycle_through_a_bound_method_is_collected():
    guard = Thing()
    guard.leave = Region().when(guard).__exit__
    alive = weakref.ref(guard)
    del guard
    gc.collect()
    assert alive() is None


def test_a_region_can_be_subclassed():
    class Counter(Region):
        def bump(self):
            with self:
                self.state += 1

    counter = Counter(0, invariant=lambda n: n < 2)
    counter.bump()
    with pytest.raises(AssertionError):
        counter.bump()
    assert counter.when().region is counter and Entry[int].__origin__ is Entry
