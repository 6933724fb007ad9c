import json
import re
from datetime import time

import numpy as np
import pytest
from playwright.sync_api import expect

from support import refusal, wait_until, write_edf
from support_page import Device, fetch, serving, showing

HOSTILE = "<img src=x> EEG"
A_STAGE = re.compile(r"^(W|N\d|REM)\b")
LONG_LABEL = "EEG C4-M1 (gold cup, right mastoid, amplifier 2)"


@pytest.fixture
def hostile_edf(eeg, tmp_path):
    samples = eeg.copy()
    samples[2 * 3840 : 3 * 3840] = 0
    return write_edf(tmp_path / "<b>$bed$.edf", [(HOSTILE, samples, 128)])


def health(port):
    status, body = fetch(port, "/health")
    return status, json.loads(body)


def expect_current(pages, link="live"):
    for page in pages:
        expect(page.locator("#stage")).to_have_text(A_STAGE)
        expect(page.locator("#alert")).to_be_hidden()
        expect(page).to_have_title(A_STAGE)
        expect(page.locator("#status")).to_contain_text(f"Link: {link}")


def expect_no_stage(pages, title, why, link):
    for page in pages:
        expect(page.locator("#alert")).to_contain_text(f"{title}: {why}")
        assert page.title().startswith(title)
        assert page.inner_text("#stage") == "\u2013"
        assert "%" not in page.inner_text("#shares")
        assert page.inner_text("#status").startswith(f"Link: {link} ")


@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_shows_the_night_keeps_names_as_text_and_goes_stale(browser, hostile_edf, width):
    page = browser.new_page(viewport={"width": width, "height": 800})
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    with serving(hostile_edf, "--speed", 30, "--lookahead", 2, "--trigger", "any=W+NREM+REM") as (
        process,
        port,
    ):
        for _ in range(8):
            process.stdout.readline()
        page.goto(f"http://127.0.0.1:{port}/")
        page.reload()
        expect(page.locator("#stage")).to_have_text(re.compile(r"W|N\d|REM"), timeout=20_000)
        night = page.evaluate("epochs")
        assert [epoch["epoch"] for epoch in night] == list(range(len(night)))
        assert (night[0]["final"], night[2]["stage"], night[-1]["final"]) == (True, None, False)
        expect(page.locator("#signals")).to_contain_text(HOSTILE)
        expect(page.locator("#triggers .on")).to_contain_text("any")
        assert page.evaluate("spectra.length") >= 4
        expect(page.locator("#source")).to_contain_text("<b>$bed$")
        expect(page.locator("#alert")).to_be_hidden()
        assert page.locator("img, b").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    expect_no_stage([page], "Stale", "no word from sleeprt", "unknown")
    assert page.inner_text("#triggers").split() == ["any", "unknown"]
    assert not errors
    assert all(url.startswith(f"http://127.0.0.1:{port}/") for url in requests)
    page.close()


def test_a_lost_device_shows_no_stage_also_after_a_resume_which_keeps_the_spectrogram(
    browser, eeg, tmp_path
):
    flags = ("--out", tmp_path / "run", "--record", "--resume")
    with Device(eeg, [LONG_LABEL]) as device, serving(device.source, *flags) as (process, port):
        device.rush(4 * 30)
        with showing(browser, port) as pages:
            expect_current(pages)
            device.is_silent = True
            expect_no_stage(pages, "Signal lost", "waiting for the device", "lost")
            assert health(port)[0] == 503
            before = pages[0].evaluate("spectra")
            process.kill()
            process.wait()
            with serving(device.source, *flags, port=port):
                run = json.loads(fetch(port, "/api/night")[1])["run"]
                for page in pages:
                    wait_until(
                        lambda page=page: page.evaluate(
                            f"night.run === {run} && spectra.length >= 4"
                        )
                    )
                expect_no_stage(pages, "Signal lost", "waiting for the device", "lost")
                assert "The last stage was" in pages[0].inner_text("#detail")
                assert (health(port)[0], health(port)[1]["link"]) == (503, "lost")
                shades = [
                    [list(map(ord, column)) for column in each[:4]]
                    for each in (before, page.evaluate("spectra"))
                ]
                assert np.abs(np.diff(shades, axis=0)).max() <= 2
                device.is_silent = False
                wait_until(lambda: health(port)[0] == 200)
                device.rush(60)
                expect_current(pages)


def test_a_lead_that_comes_off_is_shown_before_its_epoch_ends(browser, eeg):
    with (
        Device(eeg, [LONG_LABEL, "E1-M2"]) as device,
        serving(device.source, "--model", "psg_multi") as (_, port),
    ):
        device.rush(30)
        with showing(browser, port) as pages:
            expect_current(pages)
            device.gains[1] = 0
            for page in pages:
                expect(page.locator("#alert")).to_have_text("Lead off: E1-M2 (flat).")
                expect(page.locator("#stage")).to_have_text(A_STAGE)
            assert health(port)[0] == 200
            device.gains[0] = 0
            expect_no_stage(pages, "Signal lost", "no usable lead", "no usable lead")
            status, state = health(port)
            assert (status, state["no_usable_lead"], state["epochs"]) == (503, True, 1)
            verdict = "document.querySelector('.faulty.verdict').getBoundingClientRect().height"
            assert pages[1].evaluate(verdict) < 25  # one line, beside a long label on a phone
            device.gains[:] = 1
            expect_current(pages)


def test_minutes_of_a_fault_that_only_epochs_show_are_a_lost_signal_too(browser):
    noise = np.random.default_rng(0).normal(0, 20, 128 * 300)
    with (
        Device(noise) as device,
        serving(device.source) as (_, port),
        showing(browser, port) as pages,
    ):
        device.rush(180)
        expect_no_stage(pages, "Signal lost", "no usable lead", "no usable lead")
        assert health(port)[0] == 503


def test_the_chart_has_whole_names_and_centred_ticks_at_round_times(browser, eeg, tmp_path):
    path = write_edf(tmp_path / "night.edf", [("C4-M1", eeg, 128)], starttime=time(23, 7, 20))
    names = ["deep_sleep_stimulation", "deep_sleep_sham"]
    written = """() => {
        const texts = [], pen = byId("chart").getContext("2d");
        pen.fillText = (text, x, y, room) =>
            texts.push([text, x, pen.textAlign, pen.measureText(text).width > room]);
        drawNight();
        return texts;
    }"""
    flags = [f"--trigger={name}=N3" for name in names]
    with serving(path, "--speed", 15, *flags) as (_, port), showing(browser, port) as pages:
        expect_current(pages, "replay")
        for page in pages:
            texts = page.evaluate(written)
            assert [(text, is_squeezed) for text, _, _, is_squeezed in texts if "deep" in text] == [
                (name, False) for name in names
            ]
            ticks = [(text, x, align) for text, x, align, _ in texts if ":" in text]
            assert [(text, align) for text, _, align in ticks[:2]] == [
                ("23:10", "center"),
                ("23:15", "center"),
            ]
            assert (ticks[0][1] - 46) / (ticks[1][1] - ticks[0][1]) == pytest.approx(
                160 / 300, abs=0.02
            )


def test_a_token_works_as_typed_and_one_that_is_refused_is_called_so(browser, eeg_edf):
    token = "open+sesame/="
    with serving(eeg_edf, "--speed", 15, "--token", token) as (process, port):
        assert fetch(port, "/?token=open%2Bsesame%2F%3D")[0] == 200
        assert b"Add ?token" in fetch(port, "/")[1]
        assert b"token is wrong" in fetch(port, "/?token=open-sesame")[1]
        with showing(browser, port, f"?token={token}") as pages:
            expect_current(pages, "replay")
            process.kill()
            process.wait()
            with serving(eeg_edf, "--speed", 15, "--token", "another-one", port=port):
                expect_no_stage(pages, "Token refused", "open the page again", "unknown")


def test_the_server_checks_the_host_the_method_and_the_revision(eeg_edf):
    with serving(eeg_edf, "--speed", 30) as (process, port):
        first = json.loads(process.stdout.readline())
        assert json.loads(fetch(port, "/api/night")[1])["epochs"][0] == first
        assert json.loads(fetch(port, "/health")[1])["ok"]
        assert fetch(port, "/api/night", Host="rebound.example")[0] == 400
        assert fetch(port, "/api/night", "POST")[0] == 405
        assert fetch(port, "/api/night?since=x")[0] == 400
        assert "another port" in refusal("stream", "--source", eeg_edf, "--serve", port)


def test_another_address_needs_a_token_and_a_token_is_checked(eeg_edf):
    assert "token" in refusal("stream", "--source", eeg_edf, "--serve", 0, "--host", "127.0.0.2")
    with serving(eeg_edf, "--speed", 30, "--token", "open-sesame") as (_, port):
        assert [
            fetch(port, path)[0]
            for path in ("/", "/health", "/api/night", "/api/night?token=%C3%A9")
        ] == [401] * 4
        assert fetch(port, "/?token=open-sesame")[0] == 200
        assert fetch(port, "/api/night", Authorization="Bearer open-sesame")[0] == 200
