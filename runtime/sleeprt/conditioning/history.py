"""Quality checks that need a lead's last few epochs."""

from dataclasses import dataclass, field

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.conditioning.brain import EPOCHS_JUDGED, features_of
from sleeprt.sleep.kinds import SignalKind
from sleeprt.sleep.verdicts import Fault, Verdict

NO_GRACE_EPOCHS = (
    10  # a new channel gets no grace period, as if it had been featureless for so long
)
ENDINGS = 4  # epochs whose last 2 s are kept, to detect a stuck buffer of up to two minutes
MOST_CANDIDATES = 200
SAME_SHARE = 0.85
FEATURELESS = (Fault.OPEN_INPUT, Fault.FEATURELESS)


@dataclass
class QualityHistory:
    evidence: list[Floats] = field(default_factory=list)
    n_featureless: int = NO_GRACE_EPOCHS
    endings: list[Floats] = field(default_factory=list)
    was_stuck: bool = False
    overlaps: bool = (
        False  # the next window shares samples with the last epoch, and they are no loop
    )

    def judge(self, evidence: Floats, kind: SignalKind, *, single_epoch: bool) -> Verdict | None:
        """Add an epoch, and give the verdict of any rule that holds.

        With `single_epoch`, no rule waits for more.
        """
        self.evidence = [*self.evidence, evidence][-EPOCHS_JUDGED:]
        features = features_of(self.evidence, self.n_featureless)
        if single_epoch:
            features = features._replace(n_epochs=EPOCHS_JUDGED)
        rule = next((rule for rule in kind.rules if rule.holds_for(features)), None)
        if rule and rule.fault in FEATURELESS:
            self.n_featureless += 1
        elif features.n_epochs > 2 and not (rule and rule.quality == "unusable"):
            self.n_featureless = 0
        return Verdict(rule.quality, rule.fault, in_doubt=True) if rule else None

    def is_stuck(self, samples: Floats) -> bool:
        """Add an epoch, and say whether it loops.

        No body repeats two seconds of samples exactly.
        """
        ending = samples[-(len(samples) // 15) :].copy()
        earlier = self.endings[:-1] if self.overlaps else self.endings
        loops = _contains(samples[: -len(ending)], ending) or any(
            _contains(samples, each) for each in earlier
        )
        self.was_stuck = loops or (self.overlaps and self.was_stuck)
        endings = [*self.endings, ending]
        length = min(map(len, endings))
        self.endings = [each[-length:] for each in endings[-ENDINGS:]]
        return self.was_stuck


def _contains(samples: Floats, piece: Floats) -> bool:
    """Whether `piece` occurs in `samples`, allowing for a lost packet."""
    at = int(piece.argmax())
    starts = (samples[at : len(samples) - len(piece) + at + 1] == piece.item(at)).nonzero()[0][
        -MOST_CANDIDATES:
    ]
    if not len(starts) or 4 * np.count_nonzero(piece[1:] != piece[:-1]) < len(piece):
        return False
    n_same = (np.count_nonzero(samples[first : first + len(piece)] == piece) for first in starts)
    return any(count > SAME_SHARE * len(piece) for count in n_same)
