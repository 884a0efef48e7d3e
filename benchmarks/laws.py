"""Try the laws of `tests/laws` on random combinations of features, ever wider.

python -m benchmarks.laws [--minutes N] [--seed N]
python -m benchmarks.laws --case CASE [--law LAW]

Without `--minutes` it runs until Ctrl-C. It exits with 1 if any law broke.
"""

import argparse
import logging
import sys
import time
from collections.abc import Callable, Iterator
from itertools import count

import numpy as np

from tests.laws import (
    test_blank_rows,
    test_combinations,
    test_cut_in_two,
    test_kalman,
    test_relabelling,
    test_stores,
)
from tests.laws.cases import VALUES, Case, applies, random_case

NARROWEST = 3  # Features away from the base problem, in the first cases.
CASES_PER_WIDTH = 4
MODULES = [test_blank_rows, test_cut_in_two, test_relabelling, test_stores]


def laws_for(case: Case) -> list[Callable[[Case], None]]:
    if case.refusals:
        return [test_combinations.test_it_is_refused_with_its_reason]
    laws = [test_combinations.test_it_runs]
    for module in MODULES:
        laws += [law for name, law in vars(module).items() if name.startswith("test_")]
    for law in test_cut_in_two.laws_that_do_not_apply(case):
        laws.remove(law)
    if not test_blank_rows.has_inputs(case):
        laws.remove(test_blank_rows.test_a_forecast_needs_no_inputs_from_before_it)
    if not test_blank_rows.may_have_unrelated_series(case):
        laws.remove(test_blank_rows.test_an_unrelated_series_changes_nothing_else)
    if is_linear_gaussian(case) and test_kalman.can_sample(case):
        laws.append(test_kalman.test_a_large_ensemble_is_kalmans_within_sampling_error)
    if is_linear_gaussian(case) and test_kalman.is_square_root(case):
        laws.append(test_kalman.test_a_square_root_filter_without_noise_is_kalmans_to_rounding)
    return laws


def is_linear_gaussian(case: Case) -> bool:
    is_left_out = any(applies(rule, case.chosen) for rule in test_kalman.LEFT_OUT)
    return applies(test_kalman.LINEAR_VALUES, case.chosen) and not is_left_out


def widening_cases(seed: int) -> Iterator[Case]:
    """In turns: any case that runs, a linear Gaussian one, and one that may be refused."""
    random = np.random.default_rng(seed)
    for turn in count():
        width = NARROWEST + turn // CASES_PER_WIDTH
        if width > len(VALUES):
            width = int(random.integers(NARROWEST, len(VALUES) + 1))
        yield random_case(random, width)
        yield random_case(random, width, test_kalman.LINEAR_VALUES, test_kalman.LEFT_OUT)
        yield random_case(random, width, rules=[])


def holds(law: Callable[[Case], None], case: Case) -> bool:
    try:
        law(case)
    except Exception as failure:  # A crash breaks a law as a wrong number does.
        reason = " ".join(str(failure).split())[:300]
        print(f"{law.__name__}: {type(failure).__name__}: {reason}")
        print(f"  python -m benchmarks.laws --case {case} --law {law.__name__}", flush=True)
        return False
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=float("inf"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--case", type=Case.parse, help="only this case, as a broken law prints it")
    parser.add_argument("--law", help="only the law of this name")
    options = parser.parse_args()
    logging.getLogger("dask_hhpf").setLevel(logging.ERROR)

    deadline = time.monotonic() + 60 * options.minutes
    cases = [options.case] if options.case else widening_cases(options.seed)
    verdicts = []
    try:
        for case in cases:
            for law in laws_for(case):
                if options.law in (None, law.__name__):
                    verdicts.append(holds(law, case))
            if time.monotonic() > deadline:
                break
    except KeyboardInterrupt:
        print("Stopped.")
    if options.case and not verdicts:
        parser.error(f"the case has no law {options.law}")
    print(f"{verdicts.count(False)} of {len(verdicts)} checks broke a law.")
    sys.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()
