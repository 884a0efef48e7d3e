"""Give each particle one member of the inputs, which its copies keep."""

import heapq

import numpy as np

from dask_hhpf.dynamics.parameters import ParticleValues
from dask_hhpf.ensemble.extension import Extension, Output, Report, StateOutput
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import Block
from dask_hhpf.extensions.input_digests import is_sensed
from dask_hhpf.system.array_input import Difference
from dask_hhpf.system.system import System

_MEMBER = "input_member"
# The latest frame that has driven the members apart, or zeros. It identifies their ensemble.
_DIFFERENCE = "input_difference"
_WHOLE = 2.0**40  # Weights are added as whole numbers, which gives the same bits in any order.
_FEW = 0.1  # Of the members.
_EVEN_ENOUGH = 10  # Particles for each member, beyond which one more hardly counts.


class Slots(Extension):
    """For functions that take `member`."""

    def particle_values(self, shard: Shard) -> ParticleValues:
        slots = np.arange(shard.first, shard.stop)
        return ParticleValues(members=np.column_stack([slots, np.zeros_like(slots)]))


class InputMembers(Extension):
    """A member is a whole history, and has made its particle's state. So it follows the ancestor.

    The members are dealt afresh while they have all been the same, and if the inputs are not
    those that drove the particles: the state then says nothing of them. `log_weight` is that of
    the particles, if they start with weights that stay as they are.
    """

    def __init__(self, count: int, log_weight: np.ndarray | None = None) -> None:
        self._count = count
        self._by_weight = None if log_weight is None else _balanced(log_weight, count)

    def blocks(self, system: System) -> list[Block]:
        return [Block(_MEMBER, 1), Block(_DIFFERENCE, 2, is_shared=True)]

    def outputs(self) -> list[Output | StateOutput]:
        return [Output("effective_members")]

    def cautions(self, problem: Problem) -> list[str]:
        cautions = uneven_members(problem)
        if problem.filter.update_traits().rotation:
            cure = (
                "filter.jitter = 0" if problem.filter.method == "local" else "filter.rotate = false"
            )
            cautions.append(
                "Rotating the anomalies parts each state from the member of model.inputs that made "
                f"it, so the spread is too narrow if the members' differences last: set {cure}."
            )
        return cautions

    def particle_values(self, shard: Shard) -> ParticleValues:
        slots = np.arange(shard.first, shard.stop)
        return ParticleValues(members=np.column_stack([slots, _members_of(shard)]))

    def before_forecast(self, problem: Problem, shard: Shard) -> Shard:
        time, digest = shard.blocks[_DIFFERENCE].tolist()
        difference = Difference(time, int(digest))
        inputs = problem.system.driving.of_members
        if digest and any(each.has(difference) for each in inputs):
            return shard
        return self._dealt(shard)

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        row = ensemble.readings.row
        shard = ensemble.shard
        forcing = ensemble.problem.system.driving
        for each in forcing.of_members:
            is_read = is_sensed(ensemble.problem, each.frames.name)
            if difference := each.last_difference(row.time - row.interval, row.time, is_read):
                shard = shard.with_blocks({_DIFFERENCE: np.array(difference, float)})
                break
        if not shard.blocks[_DIFFERENCE][1]:
            shard = self._dealt(shard)
        ensemble.shard = shard
        return self._report(ensemble)

    def _dealt(self, shard: Shard) -> Shard:
        slots = np.arange(shard.first, shard.stop)
        members = slots % self._count if self._by_weight is None else self._by_weight[slots]
        return shard.with_blocks(
            {_MEMBER: members[:, None].astype(float), _DIFFERENCE: np.zeros(2)}
        )

    def _report(self, ensemble: Ensemble) -> Report:
        shard = ensemble.shard
        weights = np.round(_WHOLE * np.exp(shard.log_weight))
        here = np.bincount(_members_of(shard), weights, self._count)
        totals = ensemble.peers.gather(here, lambda parts: np.sum(parts, axis=0))
        if totals is None:
            return Report({})
        effective = float(totals.sum() ** 2 / (totals @ totals))
        most = min(self._count, ensemble.size)
        trouble = ""
        if most > 1 and effective < max(_FEW * most, 1.5):
            trouble = (
                f"In effect, the particles are left with {effective:.2g} of the {self._count} "
                "members of model.inputs, since each keeps its ancestor's. Unless one member is "
                "truly right throughout, the spread is now too narrow: use the enkf filter, or put "
                "the inputs' error into the model's noise."
            )
        return Report({"effective_members": effective}, trouble=trouble)


def uneven_members(problem: Problem) -> list[str]:
    """The caution, if the particles cannot be shared out evenly among the members."""
    count = problem.system.driving.members
    particles = problem.filter.particles
    if not count or not particles % count or not 1 < particles < _EVEN_ENOUGH * count:
        return []
    if particles < count:
        effect = f"only the first {particles} are used"
    else:
        effect = f"the first {particles % count} count for more than the others"
    return [
        f"model.inputs has {count} members for {particles} particles, so {effect}: set "
        f"filter.particles = {particles + -particles % count}."
    ]


def _members_of(shard: Shard) -> np.ndarray:
    return shard.blocks[_MEMBER][:, 0].round().astype(int)


def _balanced(log_weight: np.ndarray, count: int) -> np.ndarray:
    """The heaviest particle first, each goes to the member that has the least weight so far."""
    weights = np.exp(log_weight - log_weight.max())
    members = np.empty(len(weights), int)
    totals = [(0.0, member) for member in range(count)]
    for slot in np.argsort(-weights, kind="stable").tolist():
        total, member = totals[0]
        members[slot] = member
        heapq.heapreplace(totals, (total + weights[slot], member))
    return members
