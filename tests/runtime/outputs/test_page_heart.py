"""A heart model's night shows its rate where an EEG's shows a spectrogram."""

import re

import pytest
from playwright.sync_api import expect

from sleeprt_sim.body.night import simulate_night
from support import run, stream
from support_page import WIDTHS, serving, showing

HEART_PIXELS = """() => {
  const canvas = document.getElementById("chart");
  const { data } = canvas.getContext("2d")
    .getImageData(0, 0.7 * canvas.height, canvas.width, canvas.height);
  return data.filter((red, at) => at % 4 === 0 && red > 240 && data[at + 1] < 150).length;
}"""


@pytest.fixture
def beats_csv(tmp_path):
    simulate_night(0, 120, "beats").write(tmp_path / "night.csv")
    return tmp_path / "night.csv"


def test_the_page_shows_the_heart_rate_and_each_leads_verdict(browser, beats_csv):
    with serving(beats_csv, "--speed", 90) as (_, port), showing(browser, port) as pages:
        for page in pages:
            expect(page.locator("#detail")).to_contain_text(re.compile(r"· \d+ bpm ·"))
            expect(page.locator("#signals p")).to_have_text(
                [re.compile(r"\(heart\)ok"), re.compile(r"\(motion\)ok")]
            )
            expect(page.locator("#heart-key")).to_be_visible()
            expect(page.locator("#heat-key")).to_be_hidden()
            assert page.evaluate(HEART_PIXELS) > 3


def test_the_terminal_and_the_report_show_the_heart_rate(browser, beats_csv, tmp_path):
    rates_bpm = [line["heart_rate_bpm"] for line in stream(beats_csv, "--out", tmp_path / "run")]
    header, first, *rest = run("stream", "--source", beats_csv).stdout.splitlines()
    assert first[header.index("bpm") :].split()[0] == f"{rates_bpm[0]:.0f}"
    assert max(map(len, rest)) < 80
    run("report", tmp_path / "run")
    for width in WIDTHS:
        page = browser.new_page(viewport={"width": width, "height": 800})
        page.goto((tmp_path / "run" / "report.html").as_uri())
        expect(page.get_by_role("img", name="Heart rate")).to_be_visible()
        high, low = map(
            int, re.findall(r"\d+", page.locator(".labels", has_text="bpm").inner_text())
        )
        assert high - 10 <= max(rates_bpm) < high
        assert low <= min(rates_bpm) < low + 10
        assert "Staged without EEG" in page.inner_text("body")
        assert page.evaluate("document.documentElement.scrollWidth") == width
        page.close()
