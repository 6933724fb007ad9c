"""The C libraries on a Cortex-M4F under QEMU: flash, peak RAM, instructions, and agreement with the
runtime.
"""

import argparse
import tempfile
from pathlib import Path

from common import real_night

import sleeprt
from sleeprt.cli.tables import print_table
from sleeprt.conditioning import firmware_samples
from sleeprt.models.loading import BUNDLED, card_of
from sleeprt.sources import Source, open_recording
from sleeprt_export.c.check import host_compiler, host_lines, runtime_answers
from sleeprt_export.c.folder import library_files, write_library
from sleeprt_sim.body.night import simulate_night
from sleeprt_sim.mcu.image import build_image, open_library, run_image
from sleeprt_train.data.stand_in import stand_in_night

FEW_EPOCHS = 12


def measured(
    name: str, rate_hz: int | None, source: Source, n_epochs: int, flags: str
) -> list[object]:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        write_library(library_files((BUNDLED / f"{name}.onnx").read_bytes(), name, rate_hz), folder)
        library = open_library(folder)
        conditioning = library.card.conditioning
        samples = firmware_samples(source, conditioning, {}, library.rate_hz)[
            : rate_hz and n_epochs * 30 * rate_hz
        ]
        image = build_image(library, folder, flags.split())
        reports = list(run_image(image, samples))
        on_host = host_lines(folder, host_compiler(), [samples], flags.split()[0])
    expected = runtime_answers(
        sleeprt.load_model(name), conditioning.roles[0], samples, library.rate_hz
    )
    same = [
        sum(
            (epoch.stage, epoch.quality) == (line["stage"], line["quality"])
            for epoch, line in zip(expected, lines, strict=True)
        )
        for lines in (on_host, [report.epoch.to_dict() for report in reports])
    ]
    sizes = image.flash_bytes, image.static_bytes + reports[-1].stack_bytes, reports[-1].stack_bytes
    counts = (
        max(each.instructions for each in reports) / 1e6,
        max(each.step_instructions for each in reports),
    )
    return [name, rate_hz or "", flags, *sizes, *counts, len(reports), *same]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--epochs",
        type=int,
        default=960,
        help=f"at most, of a whole night; others take {FEW_EPOCHS}",
    )
    n_epochs = parser.parse_args().epochs
    nights = {
        "eeg_crnn": open_recording(real_night()),
        "ppg_crnn": simulate_night(0, 480, "ppg").source,
        "heart_gru": stand_in_night(
            card_of(sleeprt.load_model("heart_gru")).conditioning, 0, 960
        ).source,
    }
    whole = [("eeg_crnn", 128), ("ppg_crnn", 64), ("heart_gru", None)]
    runs = [(*each, n_epochs, flags) for each in whole for flags in ("-O2", "-Ofast")]
    runs += [("eeg_crnn", 256, FEW_EPOCHS, flags) for flags in ("-O2", "-Ofast")]
    runs += [
        (*each, FEW_EPOCHS, "-O2")
        for each in (("eeg_crnn", 500), ("ppg_crnn", 25), ("ppg_crnn", 256))
    ]
    runs += [(*each, FEW_EPOCHS, "-O2 -DWITH_TRIGGER") for each in (("eeg_crnn", 256), *whole[1:])]
    heads = [
        "",
        "Hz",
        "",
        "flash",
        "RAM",
        "its stack",
        "M instr.",
        "a call",
        "epochs",
        "same on host",
        "in QEMU",
    ]
    print_table(
        [heads, *(measured(name, rate_hz, nights[name], *rest) for name, rate_hz, *rest in runs)]
    )
