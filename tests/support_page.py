"""A served night, its page, and a device that a test can make fail."""

import http.client
import re
import threading
import time
from contextlib import contextmanager

import numpy as np
from playwright.sync_api import expect

from support import started, unique_name
from support_lsl import outlet

WIDTHS = (1280, 360)
expect.set_options(timeout=30_000)


@contextmanager
def serving(source, *flags, port=0, **options):
    with started(
        "stream", "--source", source, "--serve", port, "--format", "jsonl", *flags, **options
    ) as process:
        yield (
            process,
            int(
                next(
                    match
                    for line in process.stderr
                    if (match := re.search(r"page: .*:(\d+)/", line))
                )[1]
            ),
        )


@contextmanager
def showing(browser, port, query="", widths=WIDTHS):
    """The page on a desktop and on a phone.

    Neither may raise an error or be wider than its window.
    """
    pages, errors = (
        [browser.new_page(viewport={"width": width, "height": 800}) for width in widths],
        [],
    )
    try:
        for page in pages:
            page.on("pageerror", lambda error: errors.append(error))
            page.goto(f"http://127.0.0.1:{port}/{query}")
        yield pages
        assert not errors
        assert [page.evaluate("document.documentElement.scrollWidth") for page in pages] == list(
            widths
        )
    finally:
        for page in pages:
            page.close()


def fetch(port, path, method="GET", body=None, **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
    connection.request(
        method, path, body, {name.replace("_", "-"): value for name, value in headers.items()}
    )
    response = connection.getresponse()
    answer = response.status, response.read()
    connection.close()
    return answer


class Device:
    """Sends `eeg` on each lead in real time, or at once as far as `rush` says."""

    def __init__(self, eeg, labels=("C4-M1",)):
        self.source = f"lsl:{(name := unique_name())}"
        self.gains, self.is_silent = np.ones(len(labels)), False
        self._eeg, self._outlet, self._ahead_s, self._stop = (
            eeg,
            outlet(name, labels),
            0.0,
            threading.Event(),
        )
        self._thread = threading.Thread(target=self._send)

    def rush(self, seconds):
        self._ahead_s += seconds

    def _send(self):
        while not (self._outlet.have_consumers() or self._stop.wait(0.05)):
            pass
        began_s, n_sent = time.monotonic(), 0
        while not self._stop.wait(0.1):
            places = np.arange(
                n_sent, n_sent := int(128 * (time.monotonic() - began_s + self._ahead_s))
            )
            if len(places) and not self.is_silent:
                samples = self._eeg[places % len(self._eeg), None] * self.gains
                self._outlet.push_chunk(samples, (1000 + places / 128).tolist())

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
