"""A sender and a listening stager, over real liblsl."""

import json
import struct
import threading

import numpy as np
import pylsl

from support import started, wait_until


def outlet(name, labels=("C4-M1",), rate_hz=128, source_id="serial-1", kind="EEG"):
    info = pylsl.StreamInfo(name, kind, len(labels), rate_hz, "double64", source_id)
    info.set_channel_labels(list(labels))
    return pylsl.StreamOutlet(info, max_buffered=3600)


def send(sender, samples, start_s, rate_hz=128):
    wait_until(sender.have_consumers)
    samples = np.ascontiguousarray(samples).reshape(len(samples), -1)
    sender.push_chunk(samples, (1000 + start_s + np.arange(len(samples)) / rate_hz).tolist())


def listening(name, *flags):
    return started("stream", "--source", f"lsl:{name}", "--format", "jsonl", "--wait", 60, *flags)


def take(process, n_lines):
    watchdog = threading.Timer(
        120, process.kill
    )  # a line that never comes must fail the test, not hang it
    watchdog.start()
    try:
        return [json.loads(process.stdout.readline()) for _ in range(n_lines)]
    finally:
        watchdog.cancel()


def inlet_of(name, bed):
    """Of the published stream `name`, for the source named `bed`."""
    found = wait_until(  # in 0.5 s or less, liblsl hears only from the machine's newest outlet
        lambda: [
            s
            for s in pylsl.resolve_streams(0.7)
            if s.name() == name and s.source_id().endswith(f":{bed}")
        ]
    )
    inlet = pylsl.StreamInlet(found[0], recover=False)
    inlet.open_stream(20)
    return inlet


def write_xdf(path, streams):
    def chunk(tag, content):
        return struct.pack("<BIH", 4, len(content) + 2, tag) + content

    content = b"XDF:" + chunk(
        1, b"<info><version>1.0</version><datetime>2025-10-07T22:45:00+0200</datetime></info>"
    )
    for number, (name, source_id, rate_hz, stamps, table) in enumerate(streams, start=1):
        facts = {
            "name": name,
            "type": "ExciteOMeter",
            "source_id": source_id,
            "channel_count": table.shape[1],
        }
        facts |= {"nominal_srate": rate_hz, "channel_format": "double64", "hostname": "pc"}
        header = "".join(f"<{key}>{value}</{key}>" for key, value in facts.items())
        rows = b"".join(b"\x08" + row.tobytes() for row in np.column_stack((1000 + stamps, table)))
        content += chunk(2, struct.pack("<I", number) + f"<info>{header}</info>".encode())
        content += chunk(3, struct.pack("<IBI", number, 4, len(stamps)) + rows)
    path.write_bytes(content)
    return path
