"""Combinations of features: their names, a set that meets every pair, and random ones."""

from dataclasses import dataclass
from itertools import combinations, product

from tests.laws.features import FEATURES
from tests.laws.problem import Problem
from tests.laws.readings import observe
from tests.laws.refusals import REFUSALS

VALUES = {name: list(values) for name, values in FEATURES.items()}
BASE = {name: values[0] for name, values in VALUES.items()}
REFUSED = [refusal.when for refusal in REFUSALS]


@dataclass(frozen=True)
class Case:
    """A value for each feature, and a seed. Its text names what differs from the base."""

    values: tuple[str, ...]
    seed: int = 0

    @classmethod
    def of(cls, chosen, seed=0):
        return cls(tuple((BASE | chosen).values()), seed)

    @classmethod
    def parse(cls, text):
        chosen = dict(part.split("=") for part in text.split(","))
        seed = int(chosen.pop("seed", 0))
        for name, value in chosen.items():
            if value not in VALUES.get(name, []):
                raise ValueError(f"There is no feature {name}={value}.")
        return cls.of(chosen, seed)

    def __str__(self):
        changed = [f"{name}={value}" for name, value in self.chosen.items() if value != BASE[name]]
        return ",".join([*changed, f"seed={self.seed}"])

    @property
    def chosen(self):
        return dict(zip(FEATURES, self.values, strict=True))

    @property
    def refusals(self):
        return [refusal for refusal in REFUSALS if applies(refusal.when, self.chosen)]

    def problem(self):
        problem = Problem(seed=self.seed)
        for name, value in self.chosen.items():
            FEATURES[name][value](problem)
        observe(problem)
        return problem


def applies(rule, chosen):
    return all(chosen.get(name) in values for name, values in rule.items())


def completed(chosen, values=VALUES, rules=REFUSED):
    """The choice with a value for every feature, such that no rule applies; or None."""
    if any(applies(rule, chosen) for rule in rules):
        return None
    whole = {name: chosen.get(name, values[name][0]) for name in values}
    broken = next((rule for rule in rules if applies(rule, whole)), None)
    if broken is None:
        return whole
    name = next(name for name in broken if name not in chosen)
    for value in values[name]:
        if found := completed(chosen | {name: value}, values, rules):
            return found
    return None


def pairs_in(chosen):
    return {frozenset(pair) for pair in combinations(chosen.items(), 2)}


def possible_pairs(values=VALUES, rules=REFUSED):
    """Every pair of values that some case can run with, in the order of the table."""
    pairs = []
    for first, second in combinations(values, 2):
        for one, other in product(values[first], values[second]):
            if completed({first: one, second: other}, values, rules):
                pairs.append({first: one, second: other})
    return pairs


def covering(values=VALUES, rules=REFUSED):
    """Cases that meet every possible pair. Each starts from a pair not yet met, and grows."""
    cases = []
    met = set()
    for chosen in possible_pairs(values, rules):
        if pairs_in(chosen) <= met:
            continue
        for name in values:
            if name not in chosen:
                chosen[name] = best_value(name, chosen, met, values, rules)
        met |= pairs_in(chosen)
        cases.append(Case.of(chosen, seed=len(cases)))
    return cases


def best_value(name, chosen, met, values, rules):
    """The value that meets the most new pairs. A tie goes to the first, which is the cheapest."""

    def new_pairs(value):
        return sum(frozenset([(name, value), other]) not in met for other in chosen.items())

    ranked = sorted(values[name], key=new_pairs, reverse=True)
    return next(value for value in ranked if completed(chosen | {name: value}, values, rules))


def refused_cases():
    """A case for each combination in the table of refusals, if possible with no other fault."""
    cases = []
    for rule in REFUSED:
        others = [other for other in REFUSED if other is not rule]
        for combination in product(*rule.values()):
            chosen = dict(zip(rule, combination, strict=True))
            cases.append(Case.of(completed(chosen, rules=others) or chosen))
    return cases


def random_case(random, width, values=VALUES, rules=REFUSED):
    """A case that runs, with up to `width` features drawn away from the base."""
    chosen = {}
    for name in map(str, random.permutation(list(values))[:width]):
        value = str(random.choice(values[name][1:] or values[name]))
        if completed(chosen | {name: value}, values, rules):
            chosen[name] = value
    return Case.of(completed(chosen, values, rules), seed=int(random.integers(10**6)))


# Three or more features that act on each other, which a set of pairs need not bring together.
DELICATE_CASES = [
    Case.parse("filter=square-root,motion=step,angles=seam,lag=yes"),
    Case.parse("filter=square-root,motion=step,angles=far,rejection=yes"),
    Case.parse("filter=square-root,motion=step,fields=yes,window=yes,accumulate=yes"),
    Case.parse("filter=letkf,sensor=function,fields=yes,window=yes,means=yes"),
    Case.parse("filter=letkf,motion=step,sensor=matrix,fields=yes,means=yes"),
    Case.parse("filter=letkf,motion=step,angles=seam,fields=yes,footprint=yes"),
]
CASES = covering() + DELICATE_CASES
