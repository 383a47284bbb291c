import operator
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import identity, put, until, waiter
from whenlock import Region

RELATIONS = {
    "when_equal": operator.eq,
    "when_not_equal": operator.ne,
    "when_at_least": operator.ge,
    "when_at_most": operator.le,
}


@pytest.mark.parametrize("method", RELATIONS)
@pytest.mark.parametrize("target", [-(2**63), -1, 0, 1, 2**63 - 1])
def test_each_relation_compares_as_it_says(engine, method, target):
    entry = getattr(Region(0, engine=engine), method)(identity, target, timeout=0)
    if RELATIONS[method](0, target):
        assert entry.run(identity) == 0
    else:
        with pytest.raises(TimeoutError):
            entry.run(identity)


def test_tickets_are_served_in_order(engine):
    order = Region([], engine=engine)

    def take_turn(ticket):
        order.when_equal(len, ticket).run(lambda done: done.append(ticket))

    waiters = [waiter(order, take_turn, ticket) for ticket in range(20, 0, -1)]
    with order as done:
        done.append(0)
        assert order.when_at_least(len, 21).wait() == list(range(21))
    assert not any(each.exception() for each in waiters)


def test_a_change_lets_in_all_but_those_who_have_seen_the_new_value(engine):
    version = Region(5, engine=engine)
    with ThreadPoolExecutor(6) as pool:
        with version:
            seen = [4, 5, 6] * 2
            waiters = [pool.submit(version.when_not_equal(identity, n).run, identity) for n in seen]
            until(lambda: version.waiting == len(seen))
            version.state = 6
        assert [waiters[n].result() for n in (0, 1, 3, 4)] == [6] * 4
        put(version, -1)
        assert [waiters[n].result() for n in (2, 5)] == [-1] * 2


class Gauge:
    value = 0
    calls = 0

    def read(self, _=None):
        self.calls += 1
        return self.value


@pytest.mark.parametrize(
    ("entry", "evaluations"),
    [
        (lambda region, gauge, n: region.when_equal(lambda g: g.read(), n), 1),
        (lambda region, gauge, n: region.when_at_least(gauge.read, n), 1),
        (lambda region, gauge, n: region.when_not_equal(gauge.read, 0), 1),
        (lambda region, gauge, n: region.when(lambda g: g.read()), 1),
        (lambda region, gauge, n: region.when(lambda g: g.read() == n), 10),
        (lambda region, gauge, n: region.when(lambda g, n=n: g.read() == n), 10),
    ],
    ids=["lambda key", "method key", "not equal", "equal guards", "closures", "defaults"],
)
def test_an_exit_evaluates_each_distinct_function_once(entry, evaluations):
    gauge = Gauge()
    region = Region(gauge)
    for n in range(1, 11):
        waiter(region, entry(region, gauge, n).run, identity)
    with region:
        gauge.calls = 0
    assert gauge.calls == evaluations
    region.close()


@pytest.mark.parametrize(
    ("value", "error"), [("7", TypeError), (7.0, TypeError), (2**63, OverflowError)]
)
def test_a_key_or_target_that_is_no_int64_is_an_error_for_its_owner(engine, value, error):
    region = Region(0, engine=engine)
    with pytest.raises(error, match="the target"):
        region.when_equal(identity, value)
    owners = [waiter(region, region.when_equal(identity, n).run, identity) for n in (1, 2)]
    put(region, value)
    for owner in owners:
        with pytest.raises(error, match="the key's result"):
            owner.result()
