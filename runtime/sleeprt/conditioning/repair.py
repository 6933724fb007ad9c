"""Find the samples that are not signal: isolated glitches, and stretches of one value."""

from typing import NamedTuple

import numpy as np

from sleeprt.base.arrays import Floats, Ints, Mask
from sleeprt.sleep.kinds import SignalKind
from sleeprt.sleep.stages import EPOCH_S

WIDEST_GLITCH_S = 0.25
SHORTEST_DROPOUT_S = 0.03  # less is the top of a spike, or a glitch
STEPS_AROUND = 6  # on each side of a glitch, which must be ordinary
GLITCH_SHARE, END_GLITCH_SHARE = (
    0.3,
    0.15,
)  # a step under this share of the glitch's jump is ordinary
_AROUND = np.arange(1, STEPS_AROUND + 1)


class Defects(NamedTuple):
    glitches: Mask | None = None
    dropouts: Mask | None = (
        None  # short, and out of line with their neighbours, as a packet of zeros is
    )
    longest_held_s: float = 0.0


def runs_of(mask: Mask) -> Ints:
    """The start and exclusive end of each run of True."""
    padded = np.zeros(len(mask) + 2, bool)
    padded[1:-1] = mask
    edges: Ints = (padded[1:] != padded[:-1]).nonzero()[0]
    return edges.reshape(-1, 2)


def find_defects(samples: Floats, top: float, bottom: float, kind: SignalKind) -> Defects:
    steps = samples[1:] - samples[:-1]
    sizes, per_second = np.abs(steps), len(samples) / EPOCH_S
    jump = kind.jump_steps * (sizes.sum().item() / len(sizes) or 1.0)
    has_jump = sizes.item(sizes.argmax()) > jump
    if not has_jump and len(steps) - np.count_nonzero(steps) < per_second - 1:
        return Defects()
    if has_jump:  # the jumps themselves must not inflate the threshold
        jump = kind.jump_steps * float(sizes[sizes <= jump].mean())
    is_jump = np.append(
        sizes > jump, False
    )  # the last place also stands for the one before the first
    firsts, lasts = runs_of(steps == 0).T
    is_abrupt, lengths_s = is_jump[firsts - 1] | is_jump[lasts], (lasts + 1 - firsts) / per_second
    # A signal that runs into its rail is only clipped. A jump to the rail means that the electrode
    # is off.
    is_held = is_abrupt | ((samples[firsts] != top) & (samples[firsts] != bottom))
    is_dropout = (
        is_jump[firsts - 1] & is_jump[lasts] & (steps[firsts - 1] * steps[lasts % len(steps)] < 0)
    )
    is_dropout &= lengths_s > SHORTEST_DROPOUT_S
    dropouts = _mask(len(samples), firsts[is_dropout], lasts[is_dropout] + 1)
    glitches = _glitches(samples, sizes, is_jump.nonzero()[0], per_second) if has_jump else None
    return Defects(glitches, dropouts, float(lengths_s[is_held].max(initial=0)))


def narrow_glitch_samples(rate_hz: float) -> int:
    return min(max(1, round(rate_hz / 100)), 4) + 1


def _glitches(samples: Floats, sizes: Floats, jumps: Ints, rate_hz: float) -> Mask | None:
    """A jump away and one back soon after, amid ordinary steps."""
    firsts, ends, apart = [], [], np.diff(jumps)
    narrow = range(1, narrow_glitch_samples(rate_hz) + 1)
    for width in sorted({*narrow, *apart[apart <= WIDEST_GLITCH_S * rate_hz].tolist()}):
        away = jumps[jumps + width < len(sizes)]
        back = away + width
        limit = GLITCH_SHARE * np.minimum(sizes[away], sizes[back])
        around = sizes[
            np.clip(
                np.hstack((away[:, None] - _AROUND, back[:, None] + _AROUND)), 0, len(sizes) - 1
            )
        ]
        around[np.hstack((away[:, None] < _AROUND, back[:, None] + _AROUND >= len(sizes)))] = 0
        is_glitch = (np.abs(samples[back + 1] - samples[away]) < limit) & (
            around.max(axis=1) < limit
        )
        firsts.append(away[is_glitch] + 1)
        ends.append(back[is_glitch] + 1)
        # At an epoch's end, only one of its jumps shows.
        for first, step, inward in (
            (0, width - 1, _AROUND),
            (len(samples) - width, len(sizes) - width, -_AROUND),
        ):
            if (
                width in narrow
                and step in jumps
                and sizes[step + inward].max() < END_GLITCH_SHARE * sizes[step]
            ):
                firsts.append(np.array([first]))
                ends.append(np.array([first + width]))
    return _mask(len(samples), np.concatenate(firsts), np.concatenate(ends))


def _mask(length: int, firsts: Ints, ends: Ints) -> Mask | None:
    if not len(firsts):
        return None
    mask = np.zeros(length, bool)
    for first, end in zip(firsts.tolist(), ends.tolist(), strict=True):
        mask[first:end] = True
    return mask
