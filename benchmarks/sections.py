"""Run the parts of a benchmark that the command line names, or all."""

import logging
import sys
from collections.abc import Callable


def run_sections(*sections: Callable[[], None]) -> None:
    by_name = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - by_name.keys():
        sys.exit(f"There is no section {unknown.pop()!r}. Choose from: {', '.join(by_name)}.")
    logging.getLogger("dask_hhpf").setLevel(logging.ERROR)
    for name in sys.argv[1:] or by_name:
        by_name[name]()
