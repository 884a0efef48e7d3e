"""A peer's side of the conversation: one JSON line of arguments in, one JSON line out."""

import json
import os
import sys
from collections.abc import Callable
from typing import Any


def serve(answer: Callable[..., dict[str, Any]]) -> None:
    """Reply on the pipe named on the command line, since libraries print to standard output."""
    with os.fdopen(int(sys.argv[1]), "w") as replies:
        for line in sys.stdin:
            print(json.dumps(answer(**json.loads(line))), file=replies, flush=True)
