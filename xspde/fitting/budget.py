"""The clock and the progress bar of a fit."""

import math
import time
from typing import Self

from tqdm.auto import tqdm


class Budget:
    """Counts a fit's steps, stage by stage. With no `seconds` it never says stop, and the clock changes nothing."""

    def __init__(self, seconds: float | None = None, progress: bool | None = False) -> None:
        self.limited = seconds is not None
        self._end = self._stage_end = time.monotonic() + (math.inf if seconds is None else seconds)
        self._stage_start = time.monotonic()
        self._bar = tqdm(disable=None if progress is None else not progress, unit="step", leave=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def stage(self, name: str, share: float, steps: int | None = None) -> None:
        """Begin a stage that may use this share of the time left."""
        self._stage_start = time.monotonic()
        self._stage_end = self._stage_start + share * (self._end - self._stage_start)
        self._bar.set_description(f"Fitting the {name}", refresh=False)
        self._bar.reset(steps or math.inf)

    def reserve(self, seconds: float) -> None:
        """Keep this much time back from all later stages."""
        self._end -= seconds

    def spent(self) -> float:
        """The seconds since the stage began."""
        return time.monotonic() - self._stage_start

    def used(self) -> float:
        """The share of the stage's time that has gone."""
        return self.spent() / max(self._stage_end - self._stage_start, 1e-9)

    def tick(self) -> bool:
        """Count a step, and say whether there is time for it."""
        self._bar.update()
        return self.used() < 1

    def note(self, text: str) -> None:
        self._bar.set_postfix_str(text)
