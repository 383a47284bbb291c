"""A request for many permits is served among requests for one.

Order alone would not do that, since the small requests' guards are true first. So everybody passes
a fair turnstile, and the head of the line holds it while it waits for its permits.
"""

import asyncio

from whenlock import Region

PERMITS = 5
turnstile, free = Region(fair=True), Region(PERMITS)
served: list[int] = []


async def work(permits: int) -> None:
    async with turnstile, free.when_at_least(int, permits, nested=True):
        free.state -= permits
    try:
        served.append(permits)
        await asyncio.sleep(0.001)
    finally:
        free.post(lambda n: setattr(free, "state", n + permits))


async def keep_asking_for_one() -> None:
    while PERMITS not in served:
        await work(1)


async def main() -> None:
    await asyncio.gather(*[keep_asking_for_one() for _ in range(8)], work(PERMITS))


asyncio.run(main())
print(f"the large request came after {served.index(PERMITS)} small ones")
assert served.index(PERMITS) == 8
