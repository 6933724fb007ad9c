"""A board read directly through BrainFlow."""

import difflib
import logging
import math
import socket
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from importlib import resources
from itertools import product
from typing import Any

import numpy as np

from sleeprt.base.errors import InputError, needing_extra
from sleeprt.sources.intake.muse_stamps import unspread
from sleeprt.sources.live.device import LiveSource
from sleeprt.sources.source import Channel, Groups, Input, distinct
from sleeprt.sources.streams import Identity, Ranker

log = logging.getLogger(__name__)

RECONNECT_S = 5.0  # silence before the session is opened anew
EXAMPLE = "--source brainflow:cyton,serial_port=/dev/ttyUSB0"
_ADDRESSES = (
    "serial_port",
    "mac_address",
    "serial_number",
    "ip_address",
    "ip_port",
    "file",
    "master_board",
)
_FILES = ("file_aux", "file_anc")  # of the other presets, for playback
_OPTIONS = (*_ADDRESSES, *_FILES, "ip_protocol", "timeout", "other_info", "config")
_KINDS = ("eeg", "eog", "emg", "ecg", "ppg", "optical")
_COLOURS = {"emotibit": ("IR", "red", "green"), "muse": ("ambient", "IR", "red")}
_PULSE_CONFIGS = {"muse_2": "p50", "muse_s": "p61"}  # without which they send no PPG


def _board_id(shim: Any, name: str) -> int:
    known = {
        board.name.lower().removesuffix("_board"): board.value
        for board in shim.BoardIds
        if board.value > -100
    }
    key = name.strip().lower().replace("-", "_").removesuffix("_board")
    if found := [number for board, number in known.items() if key in (board, str(number))]:
        return int(found[0])
    near = difflib.get_close_matches(key, known, 3) or ["cyton", "ganglion", "muse_s", "synthetic"]
    raise InputError(
        f"BrainFlow has no board {name!r}. Give one such as {', '.join(near)}: {EXAMPLE}"
    )


def _parameters(shim: Any, options: dict[str, str]) -> Any:
    parameters = shim.BrainFlowInputParams()
    for key, value in options.items():
        if key not in _OPTIONS or not value:
            raise InputError(
                f"A board has no option {key!r} with a value. "
                f"Give some of {', '.join(_OPTIONS)}: {EXAMPLE}"
            )
        is_number = key in ("ip_port", "ip_protocol", "timeout")
        if is_number and not value.isdecimal():
            raise InputError(f"The board's {key} is {value!r}. Give a whole number.")
        if key != "config":
            setattr(
                parameters,
                key,
                _board_id(shim, value)
                if key == "master_board"
                else int(value)
                if is_number
                else value,
            )
    return parameters


@dataclass(frozen=True)
class _Layout:
    preset: int
    channels: dict[int, Channel]  # by row
    stamp_row: int


def _layouts(shim: Any, board_id: int, name: str, rate_hz: float | None) -> Iterator[_Layout]:
    """The presets that hold EEG, then those with a pulse wave, whose rows `--channels` may also
    name by number.
    """
    presets = {
        p: shim.BoardShim.get_board_descr(board_id, p)
        for p in shim.BoardShim.get_board_presets(board_id)
    }
    fitting = [
        p
        for kind in ("eeg", "ppg", "optical")
        for p, about in presets.items()
        if f"{kind}_channels" in about
    ]
    for colours, preset in product(
        (_COLOURS.get(name.partition("_")[0], ()), ()), dict.fromkeys(fitting)
    ):
        about, rows = presets[preset], {}
        names = dict(
            zip(about.get("eeg_channels", ()), about.get("eeg_names", "").split(","), strict=False)
        )
        names |= {
            row: f"PPG {colour}"
            for row, colour in zip(about.get("ppg_channels", ()), colours, strict=False)
        }
        for kind in _KINDS:  # a board's general inputs are listed under every kind
            word, unit, role = (
                ("Optics", "", "ppg")
                if kind == "optical"
                else (kind.upper(), "uV" * (kind != "ppg"), kind)
            )
            for number, row in enumerate(about.get(f"{kind}_channels", ()), start=1):
                if row not in rows:
                    rows[row] = Channel(
                        names.get(row) or f"{word} {number}",
                        rate_hz or about["sampling_rate"],
                        unit,
                        role,
                    )
        yield _Layout(preset, rows, about["timestamp_channel"])


def _first_fitting(layouts: Iterable[_Layout], rank: Ranker) -> _Layout:
    refusals = []
    for layout in layouts:
        try:
            rank(distinct(layout.channels.values()))
        except InputError as error:
            refusals.append(str(error))
        else:
            return layout
    raise InputError(
        "\n".join(dict.fromkeys(refusals))
        or "This board has neither EEG nor PPG. Choose another board."
    )


class BoardSource(LiveSource):
    """Opening a session can take many seconds, so after an outage another thread does it."""

    kind = "brainflow"

    def __init__(
        self, spec: str, rate_hz: float | None, wait_s: float, rank: Ranker = lambda _: (0, 0)
    ) -> None:
        with needing_extra("brainflow", "--source brainflow"):
            from brainflow import board_shim as shim
        # Before Python 3.12 it looks for its library through pkg_resources, which setuptools no
        # longer has.
        shim.files = lambda _: resources.files("brainflow")
        shim.BoardShim.disable_board_logger()
        name, *pairs = spec.split(",")
        options = {
            key.strip().lower(): value.strip()
            for key, _, value in (pair.partition("=") for pair in pairs)
        }
        options = {
            {"port": "serial_port", "mac": "mac_address"}.get(key, key): v
            for key, v in options.items()
        }
        board_id, parameters = _board_id(shim, name), _parameters(shim, options)
        name = shim.BoardIds(board_id).name.lower().removesuffix("_board")
        if name in ("playback_file", "streaming") and "master_board" not in options:
            raise InputError(
                f"The {name} board needs the kind of board behind it. "
                "Add master_board=NAME, such as cyton."
            )
        sender_id = parameters.master_board if "master_board" in options else board_id
        sender = shim.BoardIds(sender_id).name.lower().removesuffix("_board").removesuffix("_bled")
        layout = _first_fitting(_layouts(shim, sender_id, sender, rate_hz), rank)
        self._preset, rows, self._stamp_row = layout.preset, layout.channels, layout.stamp_row
        self._spreads_stamps = sender.startswith("muse") and "athena" not in sender
        if self._preset and sender_id == board_id and sender in _PULSE_CONFIGS:
            options.setdefault("config", _PULSE_CONFIGS[sender])
        address = ",".join(f"{key}={options[key]}" for key in _ADDRESSES if key in options)
        identity = Identity(name, "BrainFlow", address, socket.gethostname())
        super().__init__(f"BrainFlow board {name}", identity, distinct(rows.values()))
        self._rows = dict(zip((channel.label for channel in self.channels), rows, strict=True))
        self._rows = {
            f"PPG {row}": row for row in rows
        } | self._rows  # `--channels` may name a row by its number
        self._error, self._config = shim.BrainFlowError, options.get("config")
        self._board = shim.BoardShim(board_id, parameters)
        self._opener = ThreadPoolExecutor(1)
        deadline_s = time.monotonic() + wait_s
        while failure := self._open():
            if "INVALID_ARGUMENTS" in failure or time.monotonic() > deadline_s:
                self._opener.shutdown()
                raise InputError(
                    f"Cannot open the {self.name} ({failure}). "
                    f"Switch it on, and give its port or address, as in {EXAMPLE}"
                )
            time.sleep(0.5)

    def _open(self) -> str:
        """Why it failed; empty if it did not."""
        with suppress(self._error):
            self._board.release_session()
        try:
            self._board.prepare_session()
            if self._config:
                self._board.config_board(self._config)
            self._board.start_stream()
        except self._error as error:
            return str(error).partition(":")[0]
        return ""

    def events(
        self, groups: Groups, due_in_s: Callable[[], float] = lambda: 0.0
    ) -> Iterator[Input]:
        (columns,) = groups
        rows = [self._rows[self.channels[column].label] for column in columns]
        self._open_intake(columns)
        opening: Future[str] | None = None
        held = np.zeros((len(rows) + 1, 0))  # samples whose stamps are not final yet, and those
        before_s = math.nan
        while True:
            time.sleep(self._pause_s(due_in_s()))
            if opening and opening.done():
                opening = None
                held = held[:, :0]
                before_s = math.nan
                self._heard_s = self._now_s()
                yield from self._new_link(self._present_rate_hz)
            table = None
            with suppress(self._error):
                table = None if opening else self._board.get_board_data(preset=self._preset)

            n_ready = 0
            if table is not None and table.shape[1]:
                self._heard_s = self._now_s()
                held = np.hstack((held, table[[*rows, self._stamp_row]]))
                stamps, n_ready = held[-1], held.shape[1]
                if self._spreads_stamps:
                    stamps, n_ready = unspread(stamps, self.channels[0].rate_hz, before_s)
            if n_ready:
                samples = held[:-1, :n_ready].T
                held = held[:, n_ready:]
                before_s = stamps[n_ready - 1]
                yield from self._received(samples, stamps[:n_ready], due_in_s) or [None]
                continue
            yield from self._without_samples(is_connected=table is not None)
            if not opening and self._now_s() - self._heard_s > RECONNECT_S:
                opening = self._opener.submit(self._open)

    def close(self) -> None:
        self._opener.shutdown()
        with suppress(self._error):
            self._board.release_session()
