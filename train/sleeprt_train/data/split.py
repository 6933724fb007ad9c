"""Splits by subject, within each cohort."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

from sleeprt.base import InputError
from sleeprt_train.data.night import Night


@dataclass(frozen=True)
class Fold:
    number: int  # from 1
    of: int

    @staticmethod
    def parse(text: str) -> "Fold":
        number, _, of = text.partition("/")
        if not (
            number.isdecimal() and of.isdecimal() and 1 <= int(number) <= int(of) and int(of) > 1
        ):
            raise InputError(f"--fold takes K/N, such as 2/5; found {text!r}.")
        return Fold(int(number), int(of))


def split_subjects(
    nights: Sequence[Night], validation_share: float, fold: Fold | None
) -> dict[tuple[str, str], str]:
    """`train`, `validation` or `test` for each (cohort, subject).

    The split does not depend on the training seed.
    """
    parts: dict[tuple[str, str], str] = {}
    for cohort in sorted({night.cohort for night in nights}):
        subjects = sorted(
            {night.subject for night in nights if night.cohort == cohort},
            key=lambda subject: hashlib.sha256(subject.encode(errors="replace")).digest(),
        )
        if fold and len(subjects) < fold.of:
            raise InputError(
                f"{fold.of} folds need as many subjects; {cohort} has {len(subjects)}. Use fewer."
            )
        tested = subjects[fold.number - 1 :: fold.of] if fold else []
        rest = [subject for subject in subjects if subject not in tested]
        n_validation = (
            min(max(1, round(validation_share * len(rest))), len(rest) - 1)
            if validation_share
            else 0
        )
        parts |= {(cohort, subject): "test" for subject in tested}
        parts |= {
            (cohort, s): "validation" if at < n_validation else "train" for at, s in enumerate(rest)
        }
    return parts
