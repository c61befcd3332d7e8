"""The manual's loop, as a client of a local sensor that delays and loses requests."""

import re
import socket
import threading
import time
from itertools import count, islice

import numpy as np
import pytest
from support import ROOT

manual = {}
exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/advice.md").read_text(), re.S)[1], manual)


@pytest.fixture
def poll():
    """Follows a rule for some replies. Request n takes ``delay(n)`` seconds, or is lost if None."""
    sensor, client = (socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(2))
    sensor.bind(("127.0.0.1", 0))
    client.connect(sensor.getsockname())
    timers = []
    numbers = count()

    def serve(delay):
        while True:
            number, address = sensor.recvfrom(16)
            if not number:
                return
            seconds = delay(int(number))
            if seconds is not None:
                timers.append(threading.Timer(seconds, sensor.sendto, [number, address]))
                timers[-1].start()

    def run(delay, replies, **rule):
        sent = []

        def ask(seconds):
            number = b"%d" % next(numbers)
            sent.append(time.monotonic())
            client.send(number)
            while (left := sent[-1] + seconds - time.monotonic()) > 0:
                client.settimeout(left)
                if client.recv(16) == number:
                    return int(number)
            raise TimeoutError

        server = threading.Thread(target=serve, args=[delay], daemon=True)
        server.start()
        answered = list(islice(manual["follow"](ask, **rule), replies))
        client.send(b"")
        server.join()
        return answered, 1000 * np.diff(sent)

    with sensor, client:
        yield run
        for timer in timers:
            timer.cancel()
            timer.join()


@pytest.mark.slow
def test_the_loop_waits_for_its_age_and_gives_up_on_time(poll):
    delays = [0.01, None, 0.01, 0.4, 0.01, 0.01, 0.01]
    answered, gaps = poll(delays.__getitem__, 5, send_at_age_ms=95, timeout_ms=250, request_ms=5)
    # The late reply to request 3 comes while the client waits, and is ignored.
    assert answered == [0, 2, 4, 5, 6]
    late = gaps - [100, 250, 100, 250, 100, 100]
    assert late.min() > -10
    assert np.median(late) < 50


def test_the_loop_recovers_when_the_link_slows_past_its_time_out(poll):
    answered, _ = poll(lambda n: 0.03, 1, send_at_age_ms=0, timeout_ms=5, request_ms=1)
    assert answered[0] >= 10
