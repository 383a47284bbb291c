"""Doing without what Windows lacks. Most tests of tasks also use its kind of loop."""

import asyncio
import gc
import os
from pathlib import Path

import proactor
import pytest
from support import identity, put, script, spawn, waiting
from whenlock import Region


async def be_woken_by_a_thread():
    region = Region(0)
    for number in range(1, 20):
        task = await waiting(region, region.when_equal(int, number).run_async(identity))
        spawn(put, region, number)
        assert await task == number


def test_a_loop_without_add_reader_is_woken_and_gets_no_task_of_ours():
    async def main():
        with pytest.raises(NotImplementedError):
            asyncio.get_running_loop().add_reader(0, print)
        await be_woken_by_a_thread()
        assert asyncio.all_tasks() == {asyncio.current_task()}

    proactor.run(main())


def test_such_a_loop_leaves_no_descriptor_open():
    def count():
        proactor.run(be_woken_by_a_thread())
        gc.collect()
        return len(os.listdir("/dev/fd"))

    assert count() >= count()


def test_importing_and_waiting_use_no_name_that_only_posix_has():
    done = script(
        """
        import os, select, signal, socket, sys
        import proactor, support

        assert "whenlock" not in sys.modules

        for module, names in {
            os: "fork register_at_fork getuid pidfd_open pipe2 eventfd mkfifo setsid O_NONBLOCK",
            select: "poll epoll",
            signal: "SIGKILL SIGALRM SIGCHLD pthread_sigmask setitimer",
            socket: "CMSG_LEN SOCK_NONBLOCK",
        }.items():
            for name in names.split():
                vars(module).pop(name, None)
        sys.modules.update(dict.fromkeys(["fcntl", "grp", "pwd", "resource", "termios"]))
        sys.platform = "win32"
        from whenlock import Region

        async def main():
            region = Region(0)
            task = await support.waiting(region, region.run_async(bool, str))
            support.spawn(support.put, region, 7)
            return await task

        print(proactor.run(main()))
        """,
        cwd=Path(__file__).parent,
    )
    assert (done.stdout, done.stderr) == ("7\n", "")
