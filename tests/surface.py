"""Everything that a user's program can lean on, one name a line. It uses only what is public."""

import dataclasses
import inspect
import json
import re
import urllib.request

import click

import sleeprt
from sleeprt.cli import commands
from support import run, started

ROUTES = ("/", "/health", "/api/night?since=0")
FREE_KEYS = ("scores", "groups")  # their keys are data, not names


def keys_of(content, prefix):
    if isinstance(content, list):
        return {key for item in content for key in keys_of(item, prefix)}
    found = set()
    for key, value in content.items() if isinstance(content, dict) else ():
        found |= {
            f"{prefix}.{key}",
            *(() if key in FREE_KEYS else keys_of(value, f"{prefix}.{key}")),
        }
    return found


def python_names():
    def parameters(title, function):
        for at, each in enumerate(inspect.signature(function).parameters.values()):
            place = "by name" if each.kind is each.KEYWORD_ONLY else f"at {at}"
            # A program that gives an argument goes on working when that gains a default.
            for need in [
                "required",
                *[f"default {each.default!r}"] * (each.default is not each.empty),
            ]:
                yield f"python {title}({each.name}) {place}, {need}"

    yield from (f"python {name}" for name in sleeprt.__all__)
    yield from (f"python Epoch.{field.name}" for field in dataclasses.fields(sleeprt.Epoch))
    methods = (
        getattr(sleeprt.Stager, name)
        for name in ("push", "push_motion", "flush", "save", "restore")
    )
    for function in (sleeprt.Stager, *methods, sleeprt.Epoch, sleeprt.load_model):
        yield from parameters(function.__qualname__, function)
    for thing in (sleeprt.Stager, sleeprt.Epoch, sleeprt.load_model("eeg_crnn")):
        title = getattr(thing, "__name__", "Model")
        yield from (f"python {title}.{name}" for name in dir(thing) if not name.startswith("_"))


def flags():
    context = click.Context(commands)
    for name in commands.list_commands(context):
        yield f"command {name}"
        for option in commands.get_command(context, name).params:
            for flag in option.opts if isinstance(option, click.Option) else ():
                yield f"command {name} {flag}"
                yield from (
                    f"command {name} {flag} {choice}"
                    for choice in getattr(option.type, "choices", ())
                )


def output_keys(night, scratch):
    def printed(*arguments):
        return run(*arguments).stdout

    def columns(title, header, separator=","):
        return {
            f"{title} column {at} {name}"
            for at, name in enumerate(header.splitlines()[0].split(separator))
        }

    folder = scratch / "run"
    line = printed("stream", "--source", night, "--format", "jsonl", "--out", folder).splitlines()[
        0
    ]
    run(
        "report", folder, *(f"--out={scratch}/report.{suffix}" for suffix in ("json", "csv", "tsv"))
    )
    return {
        *keys_of(json.loads(line), "line"),
        *keys_of(json.loads(printed("score", night).splitlines()[0]), "score line"),
        *columns("stream", printed("stream", "--source", night, "--format", "csv")),
        *columns("score", printed("score", night, "--format", "csv")),
        *keys_of(json.loads((folder / "run.json").read_text()), "run.json"),
        *keys_of(json.loads((scratch / "report.json").read_text()), "report"),
        *columns("report", (scratch / "report.csv").read_text()),
        *columns("events", (scratch / "report.tsv").read_text(), "\t"),
        *keys_of(json.loads(printed("evaluate", night, "--json", "-")), "evaluate"),
        *keys_of(
            json.loads(printed("bench", "--model", "eeg_crnn", "--epochs", 10, "--json")), "bench"
        ),
        *keys_of(cards := json.loads(printed("models", "--json")), "card"),
        *(f"model {card['name']}" for card in cards),
    }


def routes(night):
    with started(
        "stream", "--source", night, "--serve", 0, "--format", "jsonl", "--speed", 30
    ) as process:
        address = next(
            match for line in process.stderr if (match := re.search(r"page: (\S+)/", line))
        )[1]
        process.stdout.readline()
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        for route in ROUTES:
            with opener.open(address + route, timeout=20) as response:
                yield f"route {route}"
                if "json" in response.headers["content-type"]:
                    yield from keys_of(json.load(response), f"route {route} ")


def recipe_names():
    known = run("train", "no such recipe", code=2).stderr.partition("one of: ")[2]
    return [f"recipe {name}" for name in re.findall(r"\w+", known)]


def c_names(header):
    """The declarations that a program can use, and the two constants that the docs name."""
    text = re.sub(r"/\*.*?\*/|#ifdef SLEEPRT_INSIDE.*", "", header, flags=re.S)
    text = re.sub(
        r"typedef struct {[^}]*} (sleeprt_state|sleeprt_watch);", r"\1;", text
    )  # their fields are private
    yield from (
        f"c {name}" for name in re.findall(r"#define (SLEEPRT_MODEL|SLEEPRT_RATE_HZ) ", text)
    )
    for declaration in re.sub(r'#.*|extern "C" {', "", text).split(";")[:-1]:
        yield f"c {' '.join(declaration.split())}"


def public_surface(night, scratch):
    run("export", "eeg_crnn", "--target", "c", "--rate", 64, "--out", scratch / "c")
    of_c = c_names((scratch / "c" / "sleeprt.h").read_text())
    return {
        *python_names(),
        *flags(),
        *output_keys(night, scratch),
        *routes(night),
        *recipe_names(),
        *of_c,
    }
