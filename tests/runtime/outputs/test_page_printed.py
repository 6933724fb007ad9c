"""The morning report, in a browser."""

import json

import pytest

from support import run, stream, write_edf

HOSTILE = "<img src=x> EEG"
NAMES = ("deep_sleep_stimulation", "deep_sleep_sham")


def n_sheets(page):
    return [page.pdf(format=paper).count(b"/Type /Page\n") for paper in ("A4", "Letter")]


def test_the_report_is_one_file_that_keeps_names_and_notes_as_text(browser, eeg, tmp_path):
    samples = eeg.copy()
    samples[2 * 3840 : 3 * 3840] = 0
    stream(
        write_edf(tmp_path / "<b>$bed$.edf", [(HOSTILE, samples, 128)]), "--out", tmp_path / "run"
    )
    note = {"kind": "note", "at_s": 90, "text": "<img src=y> door", "by": "page"}
    (tmp_path / "run" / "marks.jsonl").write_text(json.dumps(note) + "\n")
    run("report", tmp_path / "run")
    page, requests = browser.new_page(), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "run" / "report.html").as_uri())
    assert all(
        text in page.inner_text("body")
        for text in (HOSTILE, note["text"], "Unscored time\t0.5 min")
    )
    assert (
        page.get_by_role("img", name="Spectrogram").locator("image").get_attribute("width")
        is not None
    )
    assert page.locator("b:not(.review), img").count() == 0
    assert n_sheets(page) == [1, 1]
    assert len([url for url in requests if not url.startswith("data:")]) == 1
    page.close()


@pytest.mark.parametrize("with_scorer", [False, True])
def test_a_studys_night_prints_on_one_sheet_and_its_names_can_be_read_on_a_phone(
    browser, eeg_edf, tmp_path, with_scorer
):
    cues = ["--cue", f"click={NAMES[0]},phase=0"]
    stream(eeg_edf, *(f"--trigger={name}=NREM" for name in NAMES), *cues, "--out", tmp_path)
    marks = (
        {"kind": "note", "at_s": at_s, "text": "turned over", "by": "page"}
        for at_s in range(0, 1800, 60)
    )
    (tmp_path / "marks.jsonl").write_text("".join(json.dumps(mark) + "\n" for mark in marks))
    run("report", tmp_path, *["--hypnogram", eeg_edf.with_suffix(".hypnogram.txt")] * with_scorer)
    page = browser.new_page()
    page.goto((tmp_path / "report.html").as_uri())
    assert page.get_by_role("img", name="Hypnogram").count() == 1 + with_scorer
    assert page.locator(".confusion td").count() == 25 * with_scorer
    assert page.locator(".landings svg").count() == 1
    assert n_sheets(page) == [1, 1]
    for width in (1280, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        for name in NAMES:
            assert (
                page.locator(".plot")
                .get_by_text(name)
                .evaluate("(name) => name.scrollWidth <= name.clientWidth")
            )
    page.close()
