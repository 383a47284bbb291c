"""The kind of loop that asyncio makes on Windows, which has no `add_reader`, for any system."""

import asyncio
import select
from asyncio.proactor_events import BaseProactorEventLoop


class Proactor:
    """It starts reads and reports their results, as a completion port does."""

    def __init__(self):
        self.reads = {}

    def set_loop(self, loop):
        self.loop = loop

    def recv(self, connection, size):
        future = self.loop.create_future()
        self.reads[connection] = future, size
        return future

    def select(self, timeout):
        for connection in select.select(list(self.reads), [], [], timeout)[0]:
            future, size = self.reads.pop(connection)
            try:
                data = connection.recv(size)
            except BlockingIOError:
                self.reads[connection] = future, size
            else:
                future.set_result(data)
        return []

    def close(self):
        while self.reads:
            self.reads.popitem()[1][0].cancel()


class Loop(BaseProactorEventLoop):
    def __init__(self):
        super().__init__(Proactor())
        self.call_soon(self._loop_self_reading)


def run(main):
    loop = Loop()
    try:
        return loop.run_until_complete(main)
    finally:
        for task in asyncio.all_tasks(loop):
            task.cancel()
            loop.run_until_complete(asyncio.wait([task]))
        loop.run_until_complete(loop.shutdown_asyncgens())
        loop.close()
