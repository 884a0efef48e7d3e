"""How long a run may go without a checkpoint."""

import math
import time
from collections import deque

_LONGEST_SECONDS = 600.0
_LEAST_COST = 0.2  # Seconds. Ending one segment and beginning the next is a part of it.
_REMEMBERED = 5  # Losses.


class Cadence:
    """Once workers have been lost, Young's (1974) interval: √(2 × cost × time between losses)."""

    def __init__(self) -> None:
        self._losses = deque([time.monotonic()], _REMEMBERED + 1)  # After the run's start.
        self._cost = _LEAST_COST
        self._in_a_row = 0  # Losses since the last checkpoint.

    def note_checkpoint(self, seconds: float) -> None:
        self._cost = _LEAST_COST + seconds
        self._in_a_row = 0

    def note_loss(self) -> None:
        self._losses.append(time.monotonic())
        self._in_a_row += 1

    def seconds(self) -> float:
        losses = len(self._losses) - 1
        if not losses:
            return _LONGEST_SECONDS
        between = (time.monotonic() - self._losses[0]) / losses
        # If a loss came before the checkpoint that was meant to forestall it, aim much lower.
        haste = 4 ** max(self._in_a_row - 1, 0)
        return min(math.sqrt(2 * self._cost * between) / haste, _LONGEST_SECONDS)
