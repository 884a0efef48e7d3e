"""The ways a job ends badly, and the wording that their messages share."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A model, setting, file or store cannot be used. The message names the cause and the cure."""


class RunError(RuntimeError):
    """A run stopped before its end. Finished rows are in the store."""

    resumable = True  # Whether the same run can get further, once the cause is mended.


class Diverged(RunError):
    """No particle is left, and the same settings would lose them again."""

    resumable = False


class Interrupted(KeyboardInterrupt):
    """A run stopped on Ctrl-C or SIGTERM, at a checkpoint."""


def nearest(word: str, valid: Iterable[str]) -> str:
    """A sentence that points from a mistyped name to the nearest valid one."""
    names = list(valid)
    by_lower = {name.lower(): name for name in names}
    close = get_close_matches(word.lower(), by_lower, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return f"Choose from: {', '.join(names[:12])}{more}."
