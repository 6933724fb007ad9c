"""Every public name says what it takes, and shows a call that works. So does `--help`."""

import doctest
import inspect
import re

import pytest

import sleeprt
from sleeprt_sim.body.night import simulate_night
from support import run

PUBLIC = {name: getattr(sleeprt, name) for name in sleeprt.__all__}
PUBLIC |= {
    f"{name}.{member}": getattr(owner, member)
    for name, owner in PUBLIC.items()
    for member, value in vars(owner).items()
    if member[0] != "_" and (inspect.isfunction(value) or isinstance(value, property | classmethod))
}
EEG = simulate_night(2, 120, "central", 200).source.signals[0]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_lists_the_arguments_and_its_call_works(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    if callable(thing) and name not in ("InputError", "Model"):  # nobody makes those
        arguments = {
            each
            for each in inspect.signature(thing).parameters
            if each != "self" and each[0] != "_"
        }
        assert arguments == set(re.findall(r"(?m)^    (\w+): ", text))
    example = doctest.DocTestParser().get_doctest(
        text, {"sleeprt": sleeprt, "eeg": EEG}, name, None, 0
    )
    outcome = doctest.DocTestRunner().run(example)
    assert (outcome.failed, bool(outcome.attempted)) == (0, True)


def test_help_puts_every_command_and_option_of_stream_under_a_job():
    commands, options = run("--help").stdout, run("stream", "--help").stdout
    assert re.search(r"Stage a night:\n  demo .*\n  check ", commands)
    assert "Other" not in commands
    assert "..." not in commands.partition("Stage a night")[2]
    assert re.search(r"Keeping the night:\n  --out DIR", options)
    assert re.findall(r"(?m)^  (-\S+)", options.partition("Other:")[2]) == ["-h,"]
