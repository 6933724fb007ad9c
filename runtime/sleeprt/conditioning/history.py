"""Quality checks that need a lead's last few epochs."""

from collections import deque
from collections.abc import Mapping

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.kinds import SignalKind
from sleeprt.base.verdicts import Fault, Verdict
from sleeprt.conditioning.brain import EPOCHS_JUDGED, N_EVIDENCE, features_of

NO_GRACE_EPOCHS = 10  # a new channel gets no grace period, as if it had been featureless for so long
ENDINGS = 4  # epochs whose last 2 s are kept, to detect a stuck buffer of up to two minutes
MOST_CANDIDATES = 200
SAME_SHARE = 0.85
FEATURELESS = (Fault.OPEN_INPUT, Fault.FEATURELESS)


class QualityHistory:
    def __init__(self) -> None:
        self._evidence: deque[Floats] = deque(maxlen=EPOCHS_JUDGED)
        self._n_featureless = NO_GRACE_EPOCHS
        self._endings: deque[Floats] = deque(maxlen=ENDINGS)
        self._was_stuck = self._overlaps = False

    def copy(self, *, overlaps: bool) -> "QualityHistory":
        """To judge a window without recording it. If it `overlaps` the last epoch, their shared samples are no loop."""
        copy = QualityHistory()
        copy.restore(self.snapshot())
        copy._overlaps = overlaps
        return copy

    def judge(self, evidence: Floats, kind: SignalKind, *, single_epoch: bool) -> Verdict | None:
        """Add an epoch, and give the verdict of any rule that holds. With `single_epoch`, no rule waits for more."""
        self._evidence.append(evidence)
        features = features_of(list(self._evidence), self._n_featureless)
        features = features._replace(n_epochs=EPOCHS_JUDGED) if single_epoch else features
        rule = next((rule for rule in kind.rules if rule.holds_for(features)), None)
        if rule and rule.fault in FEATURELESS:
            self._n_featureless += 1
        elif features.n_epochs > 2 and not (rule and rule.quality == "unusable"):
            self._n_featureless = 0
        return Verdict(rule.quality, rule.fault, in_doubt=True) if rule else None

    def is_stuck(self, samples: Floats) -> bool:
        """Add an epoch, and say whether it loops: no biological signal repeats two seconds of samples exactly."""
        ending = samples[-(len(samples) // 15) :].copy()
        earlier = list(self._endings)[: -1 if self._overlaps else None]
        is_stuck = _contains(samples[: -len(ending)], ending) or any(_contains(samples, each) for each in earlier)
        self._was_stuck = is_stuck or (self._overlaps and self._was_stuck)
        if self._endings and len(self._endings[0]) > len(ending):
            self._endings = deque((each[-len(ending) :] for each in self._endings), ENDINGS)
        self._endings.append(ending[-len(self._endings[0]) :] if self._endings else ending)
        return self._was_stuck

    def snapshot(self) -> dict[str, Floats]:
        counts = {"featureless": self._n_featureless, "stuck": self._was_stuck}
        parts = {"record": self._evidence, "endings": self._endings, **counts}
        return {part: np.array(values, float) for part, values in parts.items()}

    def restore(self, parts: Mapping[str, Floats]) -> None:
        """Evidence from an earlier release has fewer features, and is dropped."""
        self._evidence.extend(row for row in parts.get("record", ()) if len(row) == N_EVIDENCE)
        self._endings.extend(parts.get("endings", ()))
        self._n_featureless = int(parts.get("featureless", NO_GRACE_EPOCHS))
        self._was_stuck = bool(parts.get("stuck", False))


def _contains(samples: Floats, piece: Floats) -> bool:
    """Whether `piece` occurs in `samples`, allowing for a lost packet."""
    at = int(piece.argmax())
    starts = (samples[at : len(samples) - len(piece) + at + 1] == piece.item(at)).nonzero()[0][-MOST_CANDIDATES:]
    if not len(starts) or 4 * np.count_nonzero(piece[1:] != piece[:-1]) < len(piece):
        return False
    n_same = (np.count_nonzero(samples[first : first + len(piece)] == piece) for first in starts)
    return any(count > SAME_SHARE * len(piece) for count in n_same)
