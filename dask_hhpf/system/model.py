"""The model interface: dX = b dt + σ dV, dZ = f/ε dt + g/√ε dW."""

from collections.abc import Callable, Mapping
from typing import Any, Self

from pydantic import PrivateAttr

from dask_hhpf.sections import Tables
from dask_hhpf.system.model_settings import GAUSSIAN_PRIOR, ModelSettings
from dask_hhpf.system.system import System

# A change to one of these may leave a drift that is no longer the known A x.
_CHANGING_THE_DRIFT = frozenset(
    {"variables", "drift", "step", "program", "parameters", "diffusion", "noise_length"}
    | {"fast_variables", "fast_drift", "fast_step"}
)


class Model(ModelSettings):
    """How slow variables x, and optionally fast ones z, move: by a drift, a step or a program.

    A function takes `(x)` or `(x, z)`, arrays of shape (particles, variables), and returns one row
    per particle; or it is written in the form that `compiled` describes. A covariance is a number,
    a diagonal or a dense or sparse matrix, and noise covariances are per unit time. A function
    may add keyword-only arguments: `t`, `dt`, `random`, `member`, and any name in `parameters` or
    `inputs`. Inputs are series or fields over time, and may have a dimension `member`.
    With fields, it gets and returns a mapping from their names to arrays (particles, *grid).
    """

    _system: System = PrivateAttr()
    _recipe: Tables | None = PrivateAttr(None)
    _factory: Callable[..., "Model"] | None = PrivateAttr(None)

    def __init__(self, /, **values: Any) -> None:
        super().__init__(**values)
        self._system = System(self)

    @property
    def system(self) -> System:
        return self._system

    @property
    def recipe(self) -> Tables | None:
        """The factory's name and keywords, if a factory made this model."""
        return self._recipe

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """With `update`, a new model that is checked and bound afresh, and that no file names."""
        if not update:
            return super().model_copy(deep=deep)
        settings = {key: value for key, value in self if key in self.model_fields_set}
        if not GAUSSIAN_PRIOR.isdisjoint(update):
            settings.pop("prior", None)
        if update.get("prior") is not None:
            settings = {key: value for key, value in settings.items() if key not in GAUSSIAN_PRIOR}
        model = type(self)(**settings | dict(update))
        if _CHANGING_THE_DRIFT.isdisjoint(update):
            model.system.drift_matrix = self.system.drift_matrix
        return model

    def restarted(self) -> Self:
        """This model with a clock and noise of its own, though its prior is an earlier run."""
        model = self.model_copy()
        model._system = System(self, may_continue=False)
        model.system.drift_matrix = self.system.drift_matrix
        return model
