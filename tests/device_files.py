"""Small files in the layouts of wearables' apps, each from an array with a column for
each channel.
"""

from datetime import datetime, timedelta

import numpy as np

START = datetime(2026, 1, 5, 23, 59, 58)
START_UNIX_S = 1_767_657_598
MUSE_SITES = ("TP9", "AF7", "AF8", "TP10")


def noise(n_samples, n_channels):
    return np.round(np.random.default_rng(n_channels).normal(800, 30, (n_samples, n_channels)), 2)


def arrivals_s(n_samples, rate_hz, burst=12):
    """A burst's samples are stamped together, when the last of them has been taken."""
    rows = np.arange(n_samples)
    return rows // burst * burst / rate_hz + rows % burst * 1e-5


def wall_clock(time_s):
    return (START + timedelta(seconds=float(time_s))).isoformat(" ", "milliseconds")


def joined(*cells, separator=","):
    return separator.join(map(str, cells)) + "\n"


def mind_monitor(
    samples, times_s, more=("AUX_RIGHT", "Gyro_X"), clock=wall_clock, n_events_first=1
):
    bands = [f"{band}_{site}" for band in ("Delta", "Alpha") for site in MUSE_SITES]
    titles = [
        "TimeStamp",
        *bands,
        *(f"RAW_{site}" for site in MUSE_SITES),
        *more,
        "HSI_AF7",
        "Battery",
        "Elements",
    ]

    def event(time_s, text):
        return joined(clock(time_s), *[""] * (len(titles) - 2), text)

    lines = [joined(*titles), event(-9, "/muse/event/connected MuseS-1234") * n_events_first]
    for at, (time_s, row) in enumerate(zip(times_s, samples, strict=True)):
        powers = ["-Infinity" if at < 3 else round(np.sin(at), 3)] * len(bands)
        lines.append(joined(clock(time_s), *powers, *row, *row[: len(more)], 1, 85.5))
        if at % 100 == 50:
            lines.append(event(time_s, "/muse/elements/blink"))
    return "".join(lines)


def openbci(samples, times_s, rate_hz, version):
    n_channels = samples.shape[1]
    lines = [
        f"%OpenBCI Raw {'EXG' if version > 5 else 'EEG'} Data\n",
        f"%Number of channels = {n_channels}\n" if version > 3 else "%\n",
        f"%Sample Rate = {rate_hz}{'.0' * (version < 5)} Hz\n",
        "%Board = OpenBCI_GUI$BoardCytonSerial\n"
        if version > 4
        else "%First Column = SampleIndex\n",
    ]
    if version > 4:
        inputs = [
            *(f"EXG Channel {at}" for at in range(n_channels)),
            *(f"Accel Channel {at}" for at in range(3)),
        ]
        ending = [
            "Other",
            "Timestamp",
            *["Marker Channel"] * (version > 5),
            "Timestamp (Formatted)",
        ]
        lines.append(joined("Sample Index", *inputs, *ending, separator=", "))
    for at, (time_s, row) in enumerate(zip(times_s, samples, strict=True)):
        unix_s, written = START_UNIX_S + time_s, wall_clock(time_s)
        ending = {
            3: [written[11:]],
            4: [written[11:], round(1000 * unix_s)],
            5: [192.0, f"{unix_s / 1e9:.14f}E9", written],
            6: [192.0, f"{unix_s:.5f}", 0.0, written],
        }[version]
        lines.append(
            joined(at % 256, *row, round(np.sin(at), 3), 0.42, 0.238, *ending, separator=", ")
        )
    return "".join(lines)


def brainflow(samples, times_s, time_at, separator="\t", first_column=1, marker=True):
    table = np.zeros((len(samples), time_at + 1 + marker))
    table[:, 0], table[:, time_at] = np.arange(len(samples)) % 256, START_UNIX_S + times_s
    table[:, first_column : first_column + samples.shape[1]] = samples
    return "".join(joined(*(f"{value:.6f}" for value in row), separator=separator) for row in table)


def emotibit(values, rate_hz=25, tag="PI", unix_title="LocalTimestamp"):
    titles = "EmotiBitTimestamp,PacketNumber,DataLength,TypeTag,ProtocolVersion,DataReliability"
    times_s = np.arange(len(values)) / rate_hz
    return joined(unix_title, titles, tag) + "".join(
        joined(
            f"{START_UNIX_S + time_s:.6f}",
            f"{52_000 + 1000 * time_s:.3f}",
            at // 3 * 17,
            3,
            tag,
            1,
            100,
            value,
        )
        for at, (time_s, value) in enumerate(zip(times_s, values, strict=True))
    )


def emotibit_card(samples):
    """Infrared, red and green at 25 Hz, in packets of two and of three."""
    lines = [joined(52_000, 0, 1, "RB", 1, 100, START.strftime("%Y-%m-%d_%H-%M-%S-%f"))]
    edges = [at for at in range(len(samples) + 1) if at % 5 in (0, 2)]
    for first, end in zip(edges, edges[1:], strict=False):
        stamp_ms = 52_000 + 40 * (end - 1)
        for tag, values in (
            *zip(("PI", "PR", "PG"), samples[first:end].T, strict=True),
            ("AX", [0.1, -0.2]),
        ):
            lines.append(joined(stamp_ms, len(lines), len(values), tag, 1, 100, *values))
    return "".join(lines)
