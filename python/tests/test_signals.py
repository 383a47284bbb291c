"""The thread that runs signal handlers hears them while it waits, whatever `threading` believes."""

import pytest
from support import script

WAIT = """
import _thread, signal, time

def hears_a_signal():
    from whenlock import Region

    region = Region(0)

    def signal_once_asleep():
        while not region.waiting:
            sleep(0.001)
        signal.raise_signal(signal.SIGUSR1)

    signal.signal(signal.SIGUSR1, signal.default_int_handler)
    start(signal_once_asleep, ())
    try:
        region.run(bool, id)
    except KeyboardInterrupt:
        print("heard", flush=True)

def on_another_thread(function):
    done = _thread.allocate_lock()
    done.acquire()
    start(lambda: (function(), done.release()), ())
    done.acquire()

start, sleep = _thread.start_new_thread, time.sleep
"""

SETTINGS = {
    "gevent has patched it": """
from gevent import monkey
monkey.patch_all()
hears_a_signal()
""",
    "another thread imported it": """
import sys
sys.modules.pop("threading", None)
on_another_thread(lambda: (__import__("threading"), __import__("whenlock")))
hears_a_signal()
""",
    "another thread forked": """
import contextlib, os, whenlock

def fork():
    with contextlib.suppress(TimeoutError):
        whenlock.Region(0).run(bool, id, timeout=0.001)
    if os.fork() == 0:
        signal.alarm(50)
        hears_a_signal()
        os._exit(0)
    os.wait()

on_another_thread(fork)
""",
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_main_thread_hears_a_signal_when(setting):
    done = script(WAIT + SETTINGS[setting])
    assert (done.returncode, done.stdout) == (0, "heard\n"), done.stderr
