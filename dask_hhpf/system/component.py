"""The slow or the fast part of a model: its prior, its noise and the functions that move it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.bounds import Bounds
from dask_hhpf.system.correlated import Correlated
from dask_hhpf.system.covariance import Covariance, vector
from dask_hhpf.system.fields import Fields
from dask_hhpf.system.functions import Role, StateFunction
from dask_hhpf.system.member_files import FileMembers
from dask_hhpf.system.model_settings import Function, ModelSettings
from dask_hhpf.system.prior_function import MemberValues, Sampler
from dask_hhpf.system.priors import Members
from dask_hhpf.system.space import Space

_TYPICAL_VALUES = 4 * 10**6
_TYPICAL_MEMBERS = 64  # Of a prior that is a function, to learn its mean and spread from.


class ScaleSettings(NamedTuple):
    """The settings of one scale, whose keys under [model] begin with `prefix`."""

    prefix: str
    drift: Function
    step: Function
    diffusion: Function
    prior_mean: object
    prior_covariance: object
    noise_covariance: object
    prior_length: object = None
    noise_length: object = None

    @classmethod
    def slow(cls, model: ModelSettings) -> "ScaleSettings":
        return cls(
            "model.",
            model.drift,
            model.step,
            model.diffusion,
            model.prior_mean,
            model.prior_covariance,
            model.noise_covariance,
            model.prior_length,
            model.noise_length,
        )

    @classmethod
    def fast(cls, model: ModelSettings) -> "ScaleSettings":
        return cls(
            "model.fast_",
            model.fast_drift,
            model.fast_step,
            model.fast_diffusion,
            model.fast_prior_mean,
            model.fast_prior_covariance,
            model.fast_noise_covariance,
        )


class Component:
    """Its `drift` may be a step, by its role. A program has none."""

    drift: Any  # A StateFunction wherever the dynamics use it.
    diffusion: StateFunction | None

    def __init__(
        self,
        settings: ScaleSettings,
        size: int,
        fields: Fields | None,
        space: Space | None = None,
        bounds: Bounds | None = None,
    ) -> None:
        def flat(given: object, name: str, unset: float) -> object:
            return fields.per_cell(given, name, unset) if fields else given

        def covariance(kind: str, given: object, length: object, unset: float) -> Covariance:
            name = f"{settings.prefix}{kind}_covariance"
            plain = Covariance(flat(given, name, unset), size, name)
            if length is None or plain.is_zero:
                return plain
            spans = [field.span for field in fields.each] if fields else [slice(0, size)]
            return Correlated(plain, length, space, spans, f"model.{kind}_length")

        self.size = size
        self.bounds = bounds
        self.integers = np.empty(0, int)  # The columns that are whole numbers.
        self.fields = fields
        mean_name = f"{settings.prefix}prior_mean"
        self.prior_mean = vector(flat(settings.prior_mean, mean_name, 0.0), size, mean_name)
        self.prior = covariance("prior", settings.prior_covariance, settings.prior_length, 1.0)
        self.noise = covariance("noise", settings.noise_covariance, settings.noise_length, 0.0)
        self.members: Members | Sampler | FileMembers | None = None  # In place of the Gaussian.

    def start_from(self, members: Members | Sampler) -> None:
        """`prior_mean` and `prior` then describe the members."""
        self.members = members
        count = _TYPICAL_MEMBERS if isinstance(members, Sampler) else len(members.slow)
        typical = self.draw(Stream(0), min(count, max(_TYPICAL_VALUES // self.size, 4)), count)
        typical = typical[np.isfinite(typical).all(axis=1)]
        self.prior_mean = typical.mean(axis=0, dtype=float)
        self.prior = Covariance(typical.var(axis=0, dtype=float), self.size, "model.prior")

    def start_from_files(self, members: FileMembers) -> None:
        """Only the first is known here, and stands in for their mean."""
        assert self.fields
        self.members = members
        grids = {name: members.first[name].values[None] for name in self.fields.by_name}
        self.prior_mean = self.fields.pack(grids, 1)[0].astype(float)
        self.prior = Covariance(0.0, self.size, "model.prior")

    def attach(
        self, settings: ScaleSettings, bind: Callable[[Function, str, Role], StateFunction]
    ) -> None:
        """`bind` checks a function, given its setting's name and its role."""
        prefix = settings.prefix
        self.drift = None
        if settings.drift is not None:
            self.drift = bind(settings.drift, f"{prefix}drift", Role.DRIFT)
        elif settings.step is not None:
            self.drift = bind(settings.step, f"{prefix}step", Role.STEP)
        self.diffusion = None
        if settings.diffusion is not None:
            self.diffusion = bind(settings.diffusion, f"{prefix}diffusion", Role.DIFFUSION)
            if not self.noise.is_zero:
                raise InputError(f"Give {prefix}diffusion or {prefix}noise_covariance, not both.")

    @property
    def has_stepper(self) -> bool:
        return self.drift is not None and self.drift.role is Role.STEP

    @property
    def has_fixed_step(self) -> bool:
        return self.has_stepper and "dt" not in self.drift.keywords.columns

    @property
    def is_refinable(self) -> bool:
        """Whether two half steps can be compared with a whole one."""
        return not (self.has_fixed_step or self.may_draw)

    @property
    def has_noise(self) -> bool:
        """Of the kind that the solver adds."""
        return bool(self.diffusion) or not self.noise.is_zero

    @property
    def may_draw(self) -> bool:
        """Whether its stepper or program may be random of itself."""
        return self.drift is None or self.drift.keywords.draws

    def draw(
        self,
        stream: Stream,
        count: int,
        total: int | None = None,
        parameters: MemberValues | None = None,
    ) -> np.ndarray:
        """The stream's `count` slots of an ensemble of `total`. Whole numbers are rounded."""
        x = self._drawn(stream, count, total, parameters)
        if self.integers.size:
            x = np.array(x)
            x[:, self.integers] = np.rint(x[:, self.integers])
        return x

    def _drawn(
        self, stream: Stream, count: int, total: int | None, parameters: MemberValues | None
    ) -> np.ndarray:
        total = total or stream.first + count
        if self.members is None:
            x = self.prior_mean + self.prior.draw(stream, count)
            if self.bounds:
                return self.bounds.truncate(x, self.prior_mean, np.sqrt(self.prior.variance))
            return x
        if isinstance(self.members, Sampler):
            sampler = self.members.with_parameters(parameters) if parameters else self.members
            x = sampler.draw(stream, count, total)
        elif isinstance(self.members, FileMembers):
            assert self.fields
            x = self.members.states(self.fields, stream.first, count)
        else:
            x = self.members.slow[self.members.chosen(stream, count, total)]
        if self.bounds and self.bounds.outside(x).any():
            raise InputError(
                "model.prior has members beyond model.lower or model.upper. Mend them."
            )
        return x
