"""What the user asked of a night."""

from dataclasses import dataclass, field
from pathlib import Path

from sleeprt.base.errors import InputError
from sleeprt.sources.files.opening import check_rate
from sleeprt.sources.source import is_live
from sleeprt.staging.request import Request


@dataclass(frozen=True)
class Plan:
    source: str
    request: Request = field(default_factory=Request)
    speed: float | None = None
    epochs: int | None = None
    wait_s: float = 8.0
    format: str | None = "text"
    out: Path | None = None
    record: bool = False
    resume: bool = False
    force: bool = False
    serve: tuple[str, int] | None = None
    token: str | None = None
    publish: bool = False
    markers: str | None = None
    study: Path | None = None
    participant: str | None = None

    def __post_init__(self) -> None:
        if self.out is None and (self.record or self.resume):
            raise InputError(
                f"--{'record' if self.record else 'resume'} needs a run folder. Add --out DIR."
            )
        if self.speed is not None and is_live(self.source):
            raise InputError(
                "--speed is for files; a live stream comes at its own pace. Leave it out."
            )
        if self.markers and not self.real_time:
            raise InputError(
                "--markers needs a night in real time. Give a live source, or add --speed 1."
            )
        check_rate(self.request.rate_hz)

    @property
    def real_time(self) -> bool:
        return is_live(self.source) or self.speed is not None

    @property
    def gives_cues(self) -> bool:
        """A replay plays and sends nothing, unless it runs at the pace of the night."""
        return is_live(self.source) or self.speed == 1
