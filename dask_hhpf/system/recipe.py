"""Build a model from a factory and keywords, and remember both, so a store can name its model."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.sections import Tables
from dask_hhpf.system.functions import describe_failure
from dask_hhpf.system.model import Model

BUILT_IN: dict[str, Callable[..., Model]] = {}

# A factory's **keywords never get these, which replace its model's own.
_WITHHELD = [
    "variables",
    "noise_covariance",
    "prior_mean",
    "prior_covariance",
    "fast_noise_covariance",
    "fast_prior_mean",
    "fast_prior_covariance",
    "epsilon",
    "positions",
    "period",
    "start",
    "time_unit",
]
# Any factory's model may have these replaced.
_COMMON = [
    *_WITHHELD,
    *("prior", "lower", "upper", "accumulate", "timeout", "prior_length", "noise_length"),
    *("template", "restart"),
    *("parameters", "inputs", "interpolation", "input_format"),
]


def build(name: str, factory: Callable[..., Model], keywords: Tables) -> Model:
    """Pass `factory` the keywords that it takes; the others replace fields or parameters."""
    signature = inspect.signature(factory)
    named = [key for key, p in signature.parameters.items() if p.kind != p.VAR_KEYWORD]
    takes_any = len(named) < len(signature.parameters)
    taken = {k: v for k, v in keywords.items() if k in named or (takes_any and k not in _WITHHELD)}
    others = {key: value for key, value in keywords.items() if key not in taken}
    if "macro_step" in others:
        raise InputError(f"model.macro_step is not a setting of {name}. Set dynamics.macro_step.")
    try:
        signature.bind(**taken)
    except TypeError as error:
        raise InputError(f"The model {name} is {error}. Set it under [model].") from None
    try:
        model = factory(**taken)
    except InputError:
        raise
    except Exception as error:
        given = f" with {taken}" if taken else ""
        raise InputError(f"The model {name} failed{given}: {describe_failure(error)}") from error
    if not isinstance(model, Model):
        raise InputError(f"{name} returned {type(model).__name__}. Return a dask_hhpf.Model.")
    drift_matrix = model.system.drift_matrix  # None of the replaced fields changes the drift.
    valid = [*named, *model.parameters, *_COMMON]
    for key in others:
        if key not in valid:
            raise InputError(f"model.{key} is not a setting of {name}. {nearest(key, valid)}")
    model = _replaced(model, others) if others else model.model_copy()
    model.system.drift_matrix = (
        None if {"parameters", "noise_length"} & others.keys() else drift_matrix
    )
    model._recipe = {"name": name, **keywords}
    model._factory = factory
    return model


def from_table(table: Tables) -> Model:
    """A model that a configuration describes whole, with no factory."""
    given = table.get("parameters")
    named = {key: table[key] for key in table.keys() & given} if isinstance(given, dict) else {}
    fields = {key: value for key, value in table.items() if key not in named}
    model = Model(**fields | ({"parameters": {**table["parameters"], **named}} if named else {}))
    model._recipe = dict(table)
    return model


def settings_of(model: Model) -> Tables:
    """Every key that [model] may have for it, with its value."""
    fields = {key: value for key, value in model if key in _COMMON}
    if not model._factory:
        return fields | model.parameters
    arguments = inspect.signature(model._factory).parameters.values()
    defaults = {p.name: p.default for p in arguments if p.default is not p.empty}
    given = {key: value for key, value in (model.recipe or {}).items() if key != "name"}
    return fields | model.parameters | defaults | given | {"parameters": model.parameters}


def changed(model: Model, changes: Tables) -> Model:
    """The model as it would be with these keys in [model]."""
    if model._factory and model.recipe:
        keywords = model.recipe | changes
        return build(keywords.pop("name"), model._factory, keywords)
    return from_table(model.recipe | changes) if model.recipe else _replaced(model, changes)


def _replaced(model: Model, changes: Tables) -> Model:
    """A change may name one of the model's parameters in place of a field."""
    fields = {key: value for key, value in changes.items() if key not in model.parameters}
    named = {key: value for key, value in changes.items() if key in model.parameters}
    table = changes.get("parameters", {})
    if not isinstance(table, dict):
        raise InputError("model.parameters must be a table of names and numbers.")
    return model.model_copy(update=fields | {"parameters": model.parameters | table | named})


def built_in(name: str) -> Callable[[Callable[..., Model]], Callable[..., Model]]:
    """Register a factory under its name in the configuration."""

    def register(factory: Callable[..., Model]) -> Callable[..., Model]:
        parameters = inspect.signature(factory).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default not in (p.empty, None)}

        @functools.wraps(factory)
        def recorded(**keywords: Any) -> Model:
            return build(name, factory, defaults | keywords)

        BUILT_IN[name] = recorded
        return recorded

    return register
