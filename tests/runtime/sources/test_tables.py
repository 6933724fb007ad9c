import contextlib
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sleeprt import InputError
from sleeprt.sources.files.opening import open_recording
from support import refusal, replayed, stream

VALUES = np.round(500 + 80 * np.sin(np.arange(600) / 7), 2)
TIMES = np.arange(600) / 50
START = datetime(2026, 1, 5, 23, 59, 55)


def table(title, cell, separator=","):
    return f"{title}\n" + "".join(
        f"{cell(t)}{separator}{v}\n" for t, v in zip(TIMES, VALUES, strict=True)
    )


def moment(layout):
    return lambda t: (START + timedelta(seconds=t)).strftime(layout)


CLEAN = table("time,ppg", lambda t: f"{t:.2f}")
FORMS = {
    "clean": CLEAN.encode(),
    "no titles": CLEAN.partition("\n")[2].encode(),
    "milliseconds": table("timer,hr", lambda t: round(t * 1e3)).encode(),
    "nanoseconds": table("timestamp,ppg", lambda t: 10**18 + round(t * 1e9)).encode(),
    "unix": table("t ppg", lambda t: 1.7e9 + t, " ").encode(),
    "numpy's titles": table("# time ppg", lambda t: f"{t:.2f}", " ").encode(),
    "iso": table("datetime,ppg", moment("%Y-%m-%dT%H:%M:%S.%f")).encode(),
    "zoned": table("datetime,ppg", moment("%Y-%m-%dT%H:%M:%S.%f+01:00")).encode(),
    "day first": table("Zeit;ppg", moment("%d.%m.%Y %H:%M:%S,%f"), ";").encode(),
    "month name": table("when,ppg", moment("%d-%b-%Y %H:%M:%S.%f")).encode(),
    "minutes": table("time,ppg", moment("%M:%S.%f")).encode(),
    "twelve hours": table("when,ppg", moment("%m/%d/%Y %I:%M:%S.%f %p")).encode(),
    "time of day": table("time,ppg", moment("%H:%M:%S.%f")).encode(),
    "row numbers": table(",time,ppg", lambda t: f"{round(t * 50)},{t:.2f}").encode(),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title and empty rows": (
        "Bett 3 - M\xfcller,\n,\n" + CLEAN.replace("\n1.00,", "\n\n,\n1.00,") + "End of export\n"
    ).encode("cp1252"),
    "units row": CLEAN.replace("ppg\n", "ppg\ns,a.u.\n").encode(),
    "quoted": ('"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"').encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_spelling_gives_the_same_samples_and_rate(tmp_path, form):
    (tmp_path / "ppg.csv").write_bytes(FORMS[form])
    source = open_recording(tmp_path / "ppg.csv")
    assert [channel.rate_hz for channel in source.channels] == [50]
    assert source.signals[0].tolist() == VALUES.tolist()


@pytest.mark.parametrize(
    ("name", "rate_hz", "duration_s", "n_epochs"),
    [
        ("Polar_Sense_PPG.txt", 54.75, 514, 17),
        ("empatica_e4.zip", 64, 2812, 93),
        ("pulse_sensor_datetime.csv", 100.4, 682, 22),
        ("pulse_sensor_ms.csv", 117, 128, 4),
    ],
)
def test_real_exports_are_read_at_their_rate_and_length(data, name, rate_hz, duration_s, n_epochs):
    source = open_recording(data / "formats" / name)
    assert (source.channels[0].rate_hz, source.duration_s) == pytest.approx(
        (rate_hz, duration_s), rel=0.003
    )
    finals = [epoch for epoch in replayed(data / "formats" / name) if epoch.final]
    assert len(finals) == n_epochs
    assert sum(epoch.stage is not None for epoch in finals) >= 0.7 * n_epochs


def test_an_empatica_session_opens_as_file_folder_or_zip(tmp_path):
    (tmp_path / "BVP.csv").write_text("1555678143.00\n64.000000\n" + "\n".join(map(str, VALUES)))
    with zipfile.ZipFile(tmp_path / "session.zip", "w") as archive:
        archive.write(tmp_path / "BVP.csv", "../session/BVP.csv")
    for path in (tmp_path / "BVP.csv", tmp_path, tmp_path / "session.zip"):
        source = open_recording(path)
        assert (source.channels[0].rate_hz, source.start.isoformat()) == (
            64,
            "2019-04-19T12:49:03+00:00",
        )
        assert source.signals[0].tolist() == VALUES.tolist()
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    "text",
    [
        "1555678143.0\n4.0\n0.1\n0.2\n",
        "1555678143, 1555678143, 1555678143\n32, 32, 32\n" + "-3,62,1\n" * 9,
    ],
)
def test_an_empatica_sessions_other_files_point_to_its_pulse_wave(tmp_path, text):
    (tmp_path / "other.csv").write_text(text)
    with pytest.raises(InputError, match=r"Give that session's BVP\.csv"):
        open_recording(tmp_path / "other.csv")


def test_an_open_document_sheet_is_not_taken_for_a_session(tmp_path):
    with zipfile.ZipFile(tmp_path / "ppg.ods", "w") as archive:
        archive.writestr("content.xml", "")
    with pytest.raises(InputError, match=r"spreadsheet\. Save"):
        open_recording(tmp_path / "ppg.ods")


@pytest.mark.parametrize("unit", ["us", "\N{MICRO SIGN}s", "\N{GREEK SMALL LETTER MU}s"])
def test_stated_microseconds_are_never_taken_for_milliseconds(tmp_path, unit):
    (tmp_path / "eeg.csv").write_text(
        table(f"time [{unit}],C4", lambda t: round(t * 50) * 125), "utf-8"
    )
    assert open_recording(tmp_path / "eeg.csv").channels[0].rate_hz == 8000


def test_accountants_negatives_are_numbers(tmp_path):
    (tmp_path / "ppg.csv").write_text("time,ppg\n0.00,(1.5)\n0.02,2.5-\n0.04,(3)\n0.06,4\n")
    assert open_recording(tmp_path / "ppg.csv").signals[0].tolist() == [-1.5, -2.5, -3, 4]


def test_long_bursts_of_rows_are_no_gaps(tmp_path):
    rows = np.arange(120 * 250)
    np.savetxt(
        tmp_path / "eeg.csv",
        np.c_[rows // 120 * 0.48 + rows % 120 * 1e-5, np.sin(rows)],
        header="time C4",
    )
    source = open_recording(tmp_path / "eeg.csv")
    assert (source.channels[0].rate_hz, source.stamps) == (pytest.approx(250, rel=0.01), None)


def test_irregular_samples_are_placed_by_their_times_and_gaps_stay(ppg, tmp_path):
    times_s = np.arange(12 * 1920) / 64
    kept = (np.random.default_rng(0).random(len(times_s)) > 0.2) & (
        (times_s < 125) | (times_s > 175)
    )
    kept[[0, -1]] = True
    np.savetxt(
        tmp_path / "ppg.csv",
        np.c_[times_s, ppg[: len(times_s)]][kept],
        delimiter=",",
        header="time_s,ppg",
    )
    source = open_recording(tmp_path / "ppg.csv")
    assert (
        np.corrcoef(source.signals[0], np.interp(source.stamps, times_s, ppg[: len(times_s)]))[0, 1]
        > 0.99
    )
    results = [epoch for epoch in replayed(tmp_path / "ppg.csv") if epoch.final]
    assert [epoch.index for epoch in results if epoch.stage is None] == [4, 5]
    assert len(results) == 12


def test_a_missing_sample_keeps_its_place(tmp_path):
    for title in ("", "ppg\n"):
        (tmp_path / "ppg.csv").write_text(f"{title}NaN\n1.5\n#N/A\n2.5\n3\n4\n5\n", "utf-8")
        np.testing.assert_equal(
            open_recording(tmp_path / "ppg.csv", rate_hz=64).signals[0],
            [np.nan, 1.5, np.nan, 2.5, 3, 4, 5],
        )


def test_a_bare_column_needs_the_rate_flag(ppg, tmp_path):
    np.savetxt(tmp_path / "bare.txt", ppg[:3840])
    assert "--rate" in refusal("stream", "--source", tmp_path / "bare.txt")
    assert [
        line["time"] for line in stream(tmp_path / "bare.txt", "--rate", 64, "--lookahead", 0)
    ] == [None, None]


def test_several_plausible_columns_need_the_channels_flag(ppg, tmp_path):
    np.savetxt(
        tmp_path / "two.csv",
        np.c_[np.arange(3840) / 64, ppg[:3840], -ppg[:3840]],
        delimiter=",",
        header="time,a,b",
    )
    assert "--channels" in refusal("stream", "--source", tmp_path / "two.csv")
    assert len(stream(tmp_path / "two.csv", "--channels", "ppg=b", "--lookahead", 0)) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("\n1.00,", "\n1.00,x"), "line 52"),
        ("".join(f"{v:.2f}\n".replace(".", ",") for v in VALUES), "decimal comma"),
        (
            "t;ppg\n"
            + "".join(f"{t:.2f};{v + 470:,.0f}\n" for t, v in zip(TIMES, VALUES, strict=True)),
            "thousands",
        ),
        (CLEAN.replace("\n0.00,", "\nabout 0,"), "line 2"),
        (CLEAN.replace("\n1.00,", "\n#VALUE!,"), "line 52"),
        (
            table("time,ppg", moment("%Y-%m-%d %H:%M:%S.%f")).replace("01-05", "01-00", 1),
            "line 2, has .2026-01-00",
        ),
        ("1" * 100_000, "characters"),
        ("", "not a recording"),
    ],
    ids=range(8),
)
def test_what_cannot_be_known_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "ppg.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        open_recording(tmp_path / "ppg.csv")


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from(
            [
                *',;\t\n\n\n"# ',
                "time",
                "ppg",
                "1",
                "2.5",
                "-",
                "nan",
                "1e400",
                "12:00:01",
                "2026-13-01 ",
            ]
        ),
        max_size=40,
    )
)
def test_any_text_is_read_or_refused_and_never_crashes(tmp_path, parts):
    (tmp_path / "fuzz.csv").write_text("".join(parts))
    with contextlib.suppress(InputError):
        source = open_recording(tmp_path / "fuzz.csv")
        assert len({len(signal) for signal in source.signals}) == 1
