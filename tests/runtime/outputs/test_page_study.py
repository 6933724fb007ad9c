"""Cues, marks and the alarm."""

import json
import re
import subprocess

import numpy as np
import pytest
from playwright.sync_api import expect

from support import lines_of, run, slow, wait_until
from support_page import Device, fetch, serving, showing

ALWAYS = ("--trigger", "any=W+NREM+REM")
NOTE = '<img src=x> =1+1 "tür"'
LOUDNESS = """() => {
    if (!siren.meter)
      siren.volume.connect(siren.meter = new AnalyserNode(siren.context, { fftSize: 32768 }));
    const samples = new Float32Array(32768);
    siren.meter.getFloatTimeDomainData(samples);
    return samples.reduce((most, sample) => Math.max(most, Math.abs(sample)), 0);
}"""


def night_at(port):
    return json.loads(fetch(port, "/api/night")[1])


def test_cues_are_counted_paused_and_marked_from_the_page_which_never_tells_sham(
    browser, eeg, tmp_path
):
    flags = (
        *ALWAYS,
        "--cue",
        "click=any,every=0.5,lead=1500,max=900,sham",
        "--out",
        tmp_path,
        "--resume",
    )
    with (
        Device(eeg) as device,
        serving(device.source, *flags) as (process, port),
        showing(browser, port) as pages,
    ):
        device.rush(30)
        desktop, phone = pages
        expect(phone.locator("#cues")).to_contain_text(re.compile(r"click[1-9]\d* of 900 cues"))
        desktop.click("text=Lights off")
        phone.fill("#note", NOTE)
        phone.click("text=Add note")
        expect(phone.locator("#note")).to_have_value("")
        phone.click("text=Pause cues")
        for page in pages:
            expect(page.locator("#cues")).to_contain_text("dropped, paused")
            expect(page.locator("#marks span:last-child")).to_have_text(
                ["Cues paused", f"Note: {NOTE}", "Lights off"]
            )
            assert page.locator("img").count() == 0
            assert "sham" not in page.content()
        assert not re.search(b"sham|played|sound", fetch(port, "/api/night")[1])
        (rule,) = night_at(port)["cues"]
        wait_until(lambda: len(lines_of((tmp_path / "marks.jsonl").read_text())) == 3)
        given = lines_of((tmp_path / "cues.jsonl").read_text())
        assert (
            desktop.evaluate("cueTimes.get('click')")
            == rule["at_s"]
            == [cue["at_s"] for cue in given]
        )
        assert rule["dropped"] == len(lines_of((tmp_path / "cues_dropped.jsonl").read_text()))
        process.kill()
        process.wait()
        with serving(device.source, *flags, port=port):
            began = night_at(port)["run"]
            wait_until(lambda: desktop.evaluate(f"night.run === {began} && marks.length === 3"))
            assert night_at(port)["cues"] == [rule]
            desktop.click("text=Resume cues")
            device.rush(60)
            wait_until(lambda: night_at(port)["cues"][0]["given"] > rule["given"])
            desktop.click("text=Lights on")
            wait_until(lambda: len(lines_of((tmp_path / "marks.jsonl").read_text())) == 5)
    run("report", tmp_path, "--lights-off", 0, "--out", tmp_path / "night.json")
    marks = json.loads((tmp_path / "night.json").read_text())["marks"]
    assert [mark["kind"] for mark in marks] == [
        "lights_off",
        "note",
        "pause",
        "resume",
        "lights_on",
    ]


def test_a_mark_needs_the_token_our_own_origin_and_a_modest_size(eeg_edf):
    def sent(body='{"kind": "pause"}', path="/api/marks?token=open-sesame", **headers):
        return fetch(port, path, "POST", body, **{"Content_Type": "application/json"} | headers)[0]

    with serving(eeg_edf, "--speed", 15, "--token", "open-sesame") as (_, port):
        assert [
            sent(path="/api/marks"),
            sent(path="/api/marks?token=other"),
            sent(Host="a.example"),
        ] == [401, 401, 400]
        assert [
            sent(Origin=origin) for origin in ("null", "http://a.example", "http://127.0.0.1:1")
        ] == [403] * 3
        assert sent(Content_Type="text/plain") == 415
        assert [sent(json.dumps({"kind": "note", "text": "x" * n})) for n in (501, 10_000)] == [
            413,
            413,
        ]
        wrong = (
            "",
            "[]",
            "[" * 5000,
            '{"kind": "stop"}',
            '{"kind": "note"}',
            '{"kind": "note", "text": 1}',
            b"\xff",
        )
        assert {sent(body) for body in wrong} == {400}
        assert (
            sent(r'{"kind": "note", "text": "\ud800 ok"}', Origin=f"http://127.0.0.1:{port}") == 202
        )
        marks = wait_until(
            lambda: json.loads(fetch(port, "/api/night?token=open-sesame")[1])["marks"]
        )
        assert [(mark["kind"], mark["text"], mark["by"]) for mark in marks] == [
            ("note", "? ok", "page")
        ]


def test_a_page_of_another_origin_cannot_mark_even_where_there_is_no_token(browser, eeg_edf):
    send = """async (address) => {
        const request = { method: "POST", body: '{"kind": "pause"}',
            headers: { "Content-Type": "application/json" } };
        await Promise.allSettled([fetch(address, request),
            fetch(address, { ...request, mode: "no-cors" })]);
    }"""
    with serving(eeg_edf, "--speed", 15) as (_, port):
        page, statuses = browser.new_page(bypass_csp=True), []
        page.goto(f"http://localhost:{port}/page.css")
        page.on("response", lambda response: statuses.append(response.status))
        page.evaluate(send, f"http://127.0.0.1:{port}/api/marks")
        page.close()
        fetch(port, "/api/marks", "POST", '{"kind": "lights_on"}', Content_Type="application/json")
        assert [mark["kind"] for mark in wait_until(lambda: night_at(port)["marks"])] == [
            "lights_on"
        ]
        assert 403 in statuses


@pytest.mark.parametrize("gone", ["device", slow("lead"), slow("recording"), slow("sleeprt")])
def test_the_armed_page_sounds_and_flashes_once_something_has_been_gone_for_the_set_time(
    browser, eeg, tmp_path, gone
):
    with (
        Device(eeg) as device,
        serving(device.source, "--out", tmp_path, "--record") as (process, port),
    ):
        device.rush(30)
        with showing(browser, port) as (unarmed, page):
            expect(page.locator("#detail")).to_contain_text("Epoch")
            for each in (unarmed, page):
                each.select_option("#alarm-after", "10 min")
            page.click("#arm")
            wait_until(lambda: page.evaluate("siren.context.currentTime > siren.trialEndsS"))
            wait_until(lambda: page.evaluate("siren.volume.gain.value === 0"))
            device.is_silent, device.gains[0] = gone == "device", gone != "lead"
            if gone == "recording":
                wait_until((tmp_path / "signal.edf").exists)
                (tmp_path / "signal.edf").unlink()
            elif gone == "sleeprt":
                process.kill()
            for each in (unarmed, page):
                expect(each.locator("#alert")).to_contain_text(gone)
                each.evaluate("faults.forEach((fault) => { fault.since -= 500_000; }); watch()")
            assert not page.locator(".ringing").count()
            assert page.evaluate(LOUDNESS) == 0
            for each in (unarmed, page):
                each.evaluate("faults.forEach((fault) => { fault.since -= 100_000; }); watch()")
            assert page.evaluate("document.getAnimations().map((each) => each.animationName)") == [
                "flash"
            ]
            wait_until(lambda: page.evaluate(LOUDNESS) > 0.5)
            assert not unarmed.locator(".ringing").count()
            page.click("#silence")
            wait_until(lambda: page.evaluate(LOUDNESS) == 0)
            assert (page.locator(".ringing").count(), page.inner_text("#arm")) == (0, "Armed")


def test_silence_holds_for_one_fault_and_only_while_it_lasts(browser, eeg):
    health = {}

    def answer(route):
        route.fulfill(json=route.fetch().json() | health)

    with (
        Device(eeg) as device,
        serving(device.source) as (_, port),
        showing(browser, port, widths=[1280]) as (page,),
    ):
        page.route("**/api/night*", answer)
        page.evaluate("byId('alarm-after').options[3].value = 0")
        page.click("#arm")
        for fault in ({"failing": ["the recording"]}, {"link": "lost"}):
            health.update(fault)
            page.click("#silence")
            expect(page.locator("#silence")).to_be_hidden()
        del health["link"]
        expect(page.locator("#alert")).to_have_text("Failing: the recording.")
        health["link"] = "lost"
        expect(page.locator("#silence")).to_be_visible()
        page.unroute_all(behavior="ignoreErrors")


def test_marks_before_the_first_sample_are_all_kept_in_their_order(eeg):
    with Device(eeg) as device:
        device.is_silent = True
        with serving(device.source, *ALWAYS, "--cue", "click=any") as (_, port):
            for count, kind in enumerate(("pause", "resume", "pause", "resume"), start=1):
                fetch(
                    port,
                    "/api/marks",
                    "POST",
                    json.dumps({"kind": kind}),
                    Content_Type="application/json",
                )
                wait_until(lambda count=count: len(night_at(port)["marks"]) == count)
                assert night_at(port)["cues_paused"] == (kind == "pause")


def test_the_totals_follow_the_lights(eeg):
    with Device(eeg) as device, serving(device.source) as (_, port):
        device.rush(120)
        wait_until(lambda: len(night_at(port)["epochs"]) == 4)
        fetch(port, "/api/marks", "POST", '{"kind": "lights_off"}', Content_Type="application/json")
        wait_until(lambda: night_at(port)["marks"])
        device.rush(60)
        wait_until(lambda: len(night_at(port)["epochs"]) == 6)
        assert night_at(port)["totals"]["recording_min"] == 1


def test_a_device_that_is_back_is_not_shown_as_a_gap_and_a_replaced_lead_stays_off(browser, eeg):
    with Device(eeg, ("C4-M1", "C3-M2", "F4-M1")) as device, serving(device.source) as (_, port):
        device.rush(60)
        wait_until(lambda: len(night_at(port)["epochs"]) == 2)
        device.gains = np.array([0, 1, 1])
        device.rush(120)
        wait_until(lambda: len(night_at(port)["epochs"]) == 6)
        assert "C4-M1" not in [signal["label"] for signal in night_at(port)["signals"]]
        with showing(browser, port, widths=[1280]) as (page,):
            expect(page.locator("#alert")).to_have_text("Lead off: C4-M1 (flat).")
            device.is_silent = True
            device.rush(30)
            expect(page.locator("#alert")).to_contain_text("Signal lost")
            device.is_silent = False
            expect(page.locator("#detail")).to_contain_text("The signal is back")
            assert "gap" not in page.locator("#signals").inner_text()


def test_a_long_night_loads_over_a_slow_link(browser, eeg):
    with Device(eeg) as device, serving(device.source, stdout=subprocess.DEVNULL) as (_, port):
        device.rush(3000)
        for n_rushed in range(100, 1200, 100):
            wait_until(
                lambda n_rushed=n_rushed: (
                    json.loads(fetch(port, "/health")[1])["epochs"] >= n_rushed
                )
            )
            device.rush(3000)
        page = browser.new_page()
        link = {
            "offline": False,
            "latency": 50,
            "downloadThroughput": 25_000,
            "uploadThroughput": 25_000,
        }
        page.context.new_cdp_session(page).send("Network.emulateNetworkConditions", link)
        page.goto(f"http://127.0.0.1:{port}/")
        wait_until(lambda: page.evaluate("epochs.length") >= 1100)
        page.close()
