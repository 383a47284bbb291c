"""A bank with a region for each account. Tellers serve two queues, and move money in one step."""

from collections import deque
from concurrent.futures import ThreadPoolExecutor

from whenlock import Closed, Region, choose, when_all

ACCOUNTS, TELLERS, ORDERS = 8, 3, 1000

Order = tuple[Region[int], Region[int], int]  # from, to, how much

accounts = [Region(100) for _ in range(ACCOUNTS)]
counter: Region[deque[Order]] = Region(deque())
post: Region[deque[Order]] = Region(deque())


def transfer(source: Region[int], target: Region[int], amount: int) -> None:
    # It waits for the money with neither account held, so the deposit can arrive.
    with when_all([source, target], lambda balance, _: balance >= amount):
        source.state -= amount
        target.state += amount


def serve() -> int:
    served = 0
    while True:
        try:
            _, order = choose([(counter, bool, deque.popleft), (post, bool, deque.popleft)])
        except Closed:  # both queues are
            return served
        transfer(*order)
        served += 1


with ThreadPoolExecutor(TELLERS) as threads:
    tellers = [threads.submit(serve) for _ in range(TELLERS)]
    for number in range(ORDERS):
        with (post if number % 3 else counter).when(lambda orders: len(orders) < 4) as orders:
            orders.append((accounts[number % ACCOUNTS], accounts[(number + 1) % ACCOUNTS], 1))
        total = when_all(accounts).run(lambda *balances: sum(balances))
        assert total == 100 * ACCOUNTS  # an audit never sees money on its way
    with when_all([counter, post], lambda *queues: not any(queues)):
        counter.close()
        post.close()

served = sum(teller.result() for teller in tellers)
print(f"{served} transfers")
assert served == ORDERS
