"""Small simulated cohorts in the layouts of the open ones, and a server for them on 127.0.0.1."""

import hashlib
import re
import threading
from collections import defaultdict
from contextlib import contextmanager, suppress
from datetime import date, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import edfio
import numpy as np

from sleeprt_sim.body import simulate_signals

STAGES = np.repeat([0, 1, 2, 3, 2, 4, 0], [4, 2, 4, 4, 2, 4, 2])
START = datetime(2020, 3, 1, 23, 55)
SLEEP_EDF = {
    "EEG Fpz-Cz": "frontal",
    "EEG Pz-Oz": "occipital",
    "EOG horizontal": "left_eye",
    "EMG submental": "chin",
}
HMC = {
    "EEG F4-M1": "frontal",
    "EEG C4-M1": "central",
    "EEG O2-M1": "occipital",
    "EEG C3-M2": "central",
}
HMC |= {"EMG chin": "chin", "EOG E1-M2": "left_eye", "EOG E2-M2": "right_eye", "ECG": "ecg"}
CAP = {
    "n1": {
        "ROC-LOC": "left_eye",
        "F4-C4": "frontal",
        "P4-O2": "occipital",
        "C4-A1": "central",
        "EMG1-EMG2": "chin",
    },
    "n12": {"C3A2": "central", "EOG dx": "right_eye", "EOG sin": "left_eye", "Pleth": "ppg"},
    "nfle2": {"Fp2-F4": "frontal", "C4-A1": "central", "ECG1-ECG2": "ecg", "PLETH": "ppg"},
}
UCDDB = {
    "Lefteye": "left_eye",
    "RightEye": "right_eye",
    "EMG": "chin",
    "C3A2": "central",
    "C4A1": "central",
}
BOAS_PSG = {
    "PSG_F4": "frontal",
    "PSG_C4": "central",
    "PSG_O2": "occipital",
    "PSG_EOG": "left_eye",
    "PSG_EMG": "chin",
}
BOAS_HEADBAND = {"HB_1": "forehead", "HB_2": "forehead", "HB_PULSE": "ppg"}
BOAS_PEOPLE = {"sub-1": "89", "sub-2": "7", "sub-3": "89", "sub-10": "12"}


def recording(name, places, rate_hz, unit="uV", stages=STAGES, envelope=()):
    rng = np.random.default_rng(list(name.encode()))
    signals = [
        edfio.EdfSignal(np.abs(samples[::rate_hz]).astype(float), 1, label=label)
        if label in envelope
        else edfio.EdfSignal(samples.astype(float), rate_hz, label=label, physical_dimension=unit)
        for label, samples in zip(
            places, simulate_signals(rng, stages, list(places.values()), rate_hz), strict=True
        )
    ]
    return edf_bytes(signals)


def edf_bytes(signals, notes=None):
    when = {"recording": edfio.Recording(startdate=date(2020, 3, 1)), "starttime": START.time()}
    return edfio.Edf(signals, annotations=notes, **when).to_bytes()


def annotations(words, stages=STAGES, more=()):
    notes = [
        edfio.EdfAnnotation(30 * at, 30, f"Sleep stage {words.split()[each]}")
        for at, each in enumerate(stages)
    ]
    return edf_bytes([], [*notes, *more])


def sleep_edf():
    for night, scorer in [
        ("SC4001E", "C"),
        ("SC4002E", "C"),
        ("SC4011E", "H"),
        ("SC4201E", "C"),
        ("ST7011J", "P"),
    ]:
        folder, envelope = (
            ("sleep-cassette", ["EMG submental"]) if night < "ST" else ("sleep-telemetry", [])
        )
        stages = np.pad(STAGES, (66 * (night == "SC4011E"), 0))
        yield (
            f"{folder}/{night}0-PSG.edf",
            recording(night, SLEEP_EDF, 100, stages=stages, envelope=envelope),
        )
        yield f"{folder}/{night}{scorer}-Hypnogram.edf", annotations("W 1 2 4 R", stages)
    yield "SC-subjects.xls", b"a spreadsheet"


def hmc():
    for night in ("SN001", "SN002", "SN004"):
        lights = edfio.EdfAnnotation(35, 0, "Lights off@@EEG F4-A1")
        yield f"recordings/{night}.edf", recording(night, HMC, 256)
        yield f"recordings/{night}_sleepscoring.edf", annotations("W N1 N2 N3 R", more=[lights])
        yield f"recordings/{night}_sleepscoring.txt", b"the same, as text"


def cap():
    for night, places in CAP.items():
        lines = ["RemLogic Event Export", f"Patient:\t{night}", "Recording Date:\t01/03/2020", ""]
        lines.append("Sleep Stage\tPosition\tTime [hh:mm:ss]\tEvent\tDuration[s]\tLocation")
        for at, stage in enumerate(STAGES):
            word, event = (
                ["W", "S1", "S2", "S3", "R"][stage],
                ["S0", "S1", "S2", "S3", "REM"][stage],
            )
            word = "1S3" if (night, at) == ("n12", 11) else word
            lines.append(
                f"{word}\tSupine\t{START + timedelta(seconds=30 * at):%H:%M:%S}"
                f"\tSLEEP-{event}\t30\tC4-A1"
            )
        yield f"{night}.edf", recording(night, places, 128 if night == "n1" else 100)
        yield f"{night}.txt", "\r\n".join([*lines, ""]).encode()
        yield f"{night}.edf.st", b"the same, for WFDB"


def ucddb():
    for night in ("ucddb002", "ucddb003", "ucddb005"):
        yield f"{night}.rec", recording(night, UCDDB, 128, unit="NV")
        yield f"{night}_lifecard.edf", b"a Holter's ECG"
        yield f"{night}_stage.txt", "".join(f"{'02351'[stage]}\r\n" for stage in STAGES).encode()


def boas():
    rows = "".join(f"{night}\t40\tF\t22.1\t{person}\n" for night, person in BOAS_PEOPLE.items())
    yield "participants.tsv", f"participant_id\tage\tsex\tbmi\tpid\n{rows}".encode()
    for night in BOAS_PEOPLE:
        stem, titles = (
            f"{night}/eeg/{night}_task-Sleep_acq-",
            "onset\tduration\tbegsample\tendsample\toffset",
        )
        times = [
            f"{30 * at}\t30\t{7680 * at + 1}\t{7680 * at + 7680}\t0" for at in range(len(STAGES))
        ]
        human = "".join(f"{when}\t{stage}\t-2\n" for when, stage in zip(times, STAGES, strict=True))
        headband = dict(list(BOAS_HEADBAND.items())[: 2 if night == "sub-2" else 3])
        yield f"{stem}psg_eeg.edf", recording(night, BOAS_PSG, 256)
        yield f"{stem}psg_events.tsv", f"{titles}\tstage_hum\tstage_ai\n{human}".encode()
        yield f"{stem}headband_eeg.edf", recording(night, headband, 256)
        yield (
            f"{stem}headband_events.tsv",
            "\t2\n".join([f"{titles}\tstage_ai", *times, ""]).encode(),
        )


LAYOUTS = {"sleep-edfx/1.0.0": sleep_edf, "hmc-sleep-staging/1.1": hmc, "capslpdb/1.0.0": cap}
LAYOUTS |= {"ucddb/1.0.0": ucddb, "ds005555": boas}
_MADE = {}


def files_in(folder):
    if folder not in _MADE:
        _MADE[folder] = files = dict(LAYOUTS[folder]())
        if folder != "ds005555":
            sums = [
                f"{hashlib.sha256(content).hexdigest()} {path}\n" for path, content in files.items()
            ]
            files["SHA256SUMS.txt"] = "".join(sums).encode()
    return _MADE[folder]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        folder, path = re.fullmatch(f"/files/({'|'.join(LAYOUTS)})/(.*)", self.path).groups()
        name, first = (
            path.rpartition("/")[2],
            int(re.sub(r"\D", "", self.headers.get("Range", "0"))),
        )
        self.server.requests.append((name, first))
        fault = self.server.faults[name].pop(0) if self.server.faults[name] else None
        content = self.server.instead.get(name, files_in(folder).get(path))
        if content is None or isinstance(fault, int) or first >= len(content):
            return self.send_error(fault or (416 if content else 404))
        first = 0 if fault == "no ranges" else first
        self.send_response(206 if first else 200)
        self.send_header(
            "Content-Type", "text/html" if fault == "page" else "application/octet-stream"
        )
        self.send_header("Content-Length", 10**13 if fault == "huge" else len(content) - first)
        if first:
            self.send_header("Content-Range", f"bytes {first}-{len(content) - 1}/{len(content)}")
        self.end_headers()
        body = content[first:-1] + b"?" if fault == "wrong" else content[first:]
        with suppress(OSError):
            self.wfile.write(body[: len(content) // 8] if fault in ("cut", "stall") else body)
        if fault == "stall":
            self.server.closing.wait(60)

    def log_message(self, *_):
        pass


@contextmanager
def mirror():
    """By a file's name, `faults` lists what its next answers suffer, and `instead` holds other
    content.
    """
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}/files/"
        server.faults, server.instead, server.requests, server.closing = (
            defaultdict(list),
            {},
            [],
            threading.Event(),
        )
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()
