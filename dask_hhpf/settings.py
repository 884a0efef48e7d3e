"""The base of every object that is both a Python argument and a section of the configuration."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from dask_hhpf.errors import InputError, nearest

Location = Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, os.PathLike) else v)]


class Settings(BaseModel):
    """Immutable, validated keyword arguments. A mistake raises `InputError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)
    section: ClassVar[str] = ""

    def __init__(self, /, **values: Any) -> None:
        for key, value in values.items():
            field = type(self).model_fields.get(key)
            # Pydantic would read `true` as the number 1.
            if (
                isinstance(value, bool)
                and field
                and bool not in (field.annotation, *get_args(field.annotation))
            ):
                problem = {"loc": [key], "type": "", "input": value, "msg": "It is not a switch"}
                raise InputError(self._explain(problem))
        try:
            super().__init__(**values)
        except ValidationError as error:
            problems = dict.fromkeys(self._explain(problem) for problem in error.errors())
            raise InputError("\n".join(problems)) from None

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A copy with some settings changed. Unlike Pydantic's own, it checks them."""
        if not update:
            return super().model_copy(deep=deep)
        given = {key: value for key, value in self if key in self.model_fields_set}
        checked = dict(type(self)(**given | dict(update)))
        return super().model_copy(update={key: checked[key] for key in update}, deep=deep)

    @classmethod
    def _explain(cls, problem: Any) -> str:
        field = str(problem["loc"][0]) if problem["loc"] else ""
        key = ".".join(part for part in (cls.section, field) if part)
        if problem["type"] == "extra_forbidden":
            return f"{key} is not a setting of {cls.__name__}. {nearest(field, cls.model_fields)}"
        if problem["type"] == "value_error":
            return f"{key}: {problem['ctx']['error']}"
        if problem["type"] == "missing":
            return f"{key} is required. Give it a value."
        return f"{key} = {problem['input']!r} is not valid. {problem['msg']}."
