"""The watch over an event loop's tasks and callbacks."""

import asyncio
from contextlib import closing

import pytest

from permitline._tasks import Alarm
from permitline_host._listeners import Listeners
from permitline_host._loop import TaskDied, repeat, run, start_task, stop_task


def fail():
    raise ZeroDivisionError


async def await_what_is_cancelled():
    future = asyncio.get_running_loop().create_future()
    future.cancel()
    await future


def outcome(start):
    """The service's result, once `start` has been called and the loop has turned a few times."""

    async def main():
        with closing(Alarm()) as alarm:
            start()
            for _ in range(20):
                await asyncio.sleep(0)
            return alarm.read()

    try:
        return run(main(), [])
    except TaskDied:
        return "ended"


@pytest.mark.parametrize(
    "start",
    [lambda: repeat("work", 0, fail), lambda: start_task("work", await_what_is_cancelled())],
)
def test_a_task_that_dies_ends_the_service(start, caplog):
    assert outcome(start) == "ended"
    assert "work has died\nTraceback" in caplog.text


def test_a_task_that_is_stopped_or_outlives_the_service_is_no_failure(caplog):
    assert outcome(lambda: stop_task(repeat("work", 0, fail))) == ""
    assert outcome(lambda: repeat("work", 0, int)) == ""
    assert not caplog.text


def test_a_callback_or_listener_that_fails_raises_the_alarm():
    assert "ZeroDivisionError" in outcome(lambda: asyncio.get_running_loop().call_soon(fail))
    listeners, heard = Listeners("news"), []
    listeners.add(fail)
    listeners.add(lambda: heard.append(1))
    assert outcome(listeners.tell) == "a listener to news failed: ZeroDivisionError"
    assert heard == [1]
