import re

import pytest

from sleeprt import load_model
from sleeprt.conditioning import resample
from sleeprt.models.loading import BUNDLED
from sleeprt_export.c.check import agreement, runtime_answers
from sleeprt_sim.body.night import simulate_night
from sleeprt_sim.mcu.image import build_image, missing_tools, open_library, run_image
from support import lines_of, refusal, run, slow, stream
from support_c import faulty_eeg, faulty_heart, faulty_ppg, hostile, library, verdicts

needs_tools = pytest.mark.skipif(
    bool(missing_tools()), reason=f"`make test-firmware` runs this. {missing_tools()}"
)
STEP_INSTRUCTIONS = 100_000  # as the docs say


@needs_tools
def test_a_cortex_m4_gives_the_runtimes_lines(tmp_path):
    simulate_night(3, 8, "central", 256).write(tmp_path / "night.edf")
    done = run("emulate", library("eeg_crnn", 256, 16), tmp_path / "night.edf")
    for line, expected in zip(
        lines_of(done.stdout), stream(tmp_path / "night.edf", "--lookahead", 0), strict=True
    ):
        assert line.keys() == expected.keys()
        assert line["probabilities"] == pytest.approx(expected["probabilities"], abs=1e-3)
    figures = re.findall(r"\d[\d.]*", done.stderr.splitlines()[-1].replace(",", ""))
    flash, ram, stack, millions, longest = map(float, figures)
    assert 500 < stack < ram < flash
    assert 5 < millions < 64
    assert 10_000 < longest < STEP_INSTRUCTIONS


@needs_tools
@pytest.mark.parametrize(
    ("name", "rate_hz", "flags", "most_flash", "most_ram", "most_a_call"),
    [
        slow("eeg_crnn", 256, "-Ofast", 160_000, 60_000, STEP_INSTRUCTIONS),
        slow("ppg_crnn", 64, "-O2", 160_000, 60_000, STEP_INSTRUCTIONS),
        ("heart_gru", None, "-O2", 100_000, 16_000, 1_000_000),
    ],
)
def test_a_library_fits_a_wearables_budget_with_a_trigger_and_on_faulty_signal(
    tmp_path, eeg, ppg, name, rate_hz, flags, most_flash, most_ram, most_a_call
):
    signals = {
        "eeg_crnn": lambda: faulty_eeg(resample(eeg, 2 * len(eeg)), 256),
        "ppg_crnn": lambda: faulty_ppg(ppg)[16 * 1920 :],
        "heart_gru": lambda: faulty_heart(3),
    }
    samples, image = (
        signals[name](),
        build_image(open_library(library(name, rate_hz)), tmp_path, [flags, "-DWITH_TRIGGER"]),
    )
    reports = list(run_image(image, samples))
    expected = runtime_answers(load_model(name), name.partition("_")[0], samples, rate_hz)
    pairs = zip(verdicts(report.epoch for report in reports), verdicts(expected), strict=True)
    assert [
        pair for pair in pairs if pair[0] != pair[1] and "burst" not in str(pair)
    ] == []  # 8 bits can tip a burst
    assert (
        agreement(expected, [report.epoch.to_dict() for report in reports]).largest_difference < 0.1
    )
    reports += (
        run_image(image, hostile(resample(eeg, 1800 * rate_hz), rate_hz)[: 16 * 30 * rate_hz])
        if rate_hz
        else []
    )
    assert image.flash_bytes <= most_flash
    assert image.static_bytes + max(report.stack_bytes for report in reports) <= most_ram
    assert max(report.step_instructions for report in reports) <= most_a_call


@needs_tools
def test_export_and_emulate_read_a_column_that_only_channels_names(tmp_path):
    table, named = tmp_path / "night.csv", ("--channels", "beats=gap")
    table.write_text(
        "gap\n" + "".join(f"{ms:.0f}\n" for ms in simulate_night(1, 4, "beats").series["rr_ms"][1])
    )
    run(
        "export",
        BUNDLED / "heart_gru.onnx",
        "--target",
        "c",
        "--check",
        table,
        *named,
        "--out",
        tmp_path / "c",
    )
    assert [
        line["quality"] for line in lines_of(run("emulate", tmp_path / "c", table, *named).stdout)
    ] == ["ok"] * 3


def test_a_folder_that_is_no_library_is_refused(tmp_path, eeg_edf):
    assert "export --target c" in refusal("emulate", tmp_path, eeg_edf)


def test_a_heart_library_asks_for_beats(eeg_edf):
    assert "heart" in refusal("emulate", library("heart_gru"), eeg_edf).lower()
