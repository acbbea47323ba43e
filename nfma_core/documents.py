"""Typed, versioned TOML and JSON files, with errors that name the file, field and cure."""

import json
import numbers
import re
import secrets
import tomllib
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import tomli_w
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Strict,
    ValidationError,
    model_validator,
)
from pydantic_core import ErrorDetails

from nfma_core.errors import InputError, suggestion
from nfma_core.text import FilePath, read_text, write_file

MAX_LENGTH_M = 100.0
_MAX_PROBLEMS_SHOWN = 5
_ROW_ON_A_LINE = {
    "paths": dict,
    "shadows": dict,
    "sites_m": list,
    "re": list,
    "im": list,
} | dict.fromkeys(("offsets_m", "s11_re", "s11_im", "s21_re", "s21_im"), list)


def _whole(value: object) -> object:
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0:
        return int(value)  # type: ignore[call-overload]
    return value


def _listed(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def at_most(limit: float, unit: str, smaller: str, size: float) -> AfterValidator:
    """Refuse a value past the limit, which was likely meant in the `smaller` unit of this size."""

    def check(value: float) -> float:
        if abs(value) > limit:
            raise ValueError(
                f"{value:g} {unit} is past the limit of {limit:g} {unit}; "
                f"if you meant {smaller}, write {value * size:g}"
            )
        return value

    return AfterValidator(check)


# Strict, so that `true` and "1,5" are errors rather than numbers.
Number = Annotated[float, Strict()]
Count = Annotated[int, Strict(), BeforeValidator(_whole)]
Metres = Annotated[Number, at_most(MAX_LENGTH_M, "m", "millimetres", 1e-3)]
# Lets a tuple field take a NumPy array or a tensor.
FROM_ARRAY = BeforeValidator(_listed)


class Section(BaseModel):
    """An immutable table of a file. Unknown keys, NaN and infinity are refused.

    A validator raises `ValueError` with the problem and its cure; the file and field are added.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    # Keys that format 1 lacks, with the format that brought each. Their default must be None.
    NEWER_KEYS: ClassVar[Mapping[str, int]] = {}

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping) and cls.model_config.get("extra") == "forbid":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in data:
                if key not in known:
                    raise ValueError(f"unknown key {key!r}; {suggestion(str(key), known)}")
        return data

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle from an earlier release lacks the keys that came later."""
        fields = type(self).model_fields.items()
        later = {name: None for name, field in fields if field.default is None}
        super().__setstate__({**state, "__dict__": later | state["__dict__"]})

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed.

        Args:
            **changes: New values by field name. A table may be given as a dict.

        Returns:
            The copy. The original stays as it is.
        """
        return self._checked({**dict(self), **changes}, type(self).__name__)

    @classmethod
    def _checked(cls, data: object, source: object) -> Self:
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            problems = [_describe(detail) for detail in _root_causes(error.errors())]
            shown = [f"{source}: {problem}" for problem in problems[:_MAX_PROBLEMS_SHOWN]]
            if len(problems) > len(shown):
                shown.append(f"... and {len(problems) - len(shown)} more")
            raise InputError("\n".join(shown)) from None


class Document(Section):
    """A whole file, with a format number.

    `format` becomes the oldest that has every key in use. So an older release reads all that it
    can, and refuses the rest by name.
    """

    NEWEST_FORMAT: ClassVar[int] = 1
    SYNTAX: ClassVar[str] = "toml"  # or "json"

    format: Count = 1

    @model_validator(mode="before")
    @classmethod
    def _refuse_other_formats(cls, data: Any) -> Any:
        found = data.get("format", 1) if isinstance(data, Mapping) else 1
        if isinstance(found, int | float) and found > cls.NEWEST_FORMAT:
            raise ValueError(
                f"format {found} is newer than this nfma-torch reads "
                f"(up to {cls.NEWEST_FORMAT}); upgrade nfma-torch"
            )
        if isinstance(found, int | float) and found < 1:
            raise ValueError(f"format {found} does not exist; write format = 1")
        return data

    @model_validator(mode="after")
    def _take_oldest_format(self) -> Self:
        if self.NEWEST_FORMAT > 1:
            object.__setattr__(self, "format", _oldest_format(self))
        return self

    @classmethod
    def from_dict(cls, data: object, source: object = None) -> Self:
        """Check data that are shaped like the file.

        Args:
            data: The file's tables as dicts.
            source: What error messages call the data.

        Returns:
            The checked value.
        """
        return cls._checked(data, source or cls.__name__.lower())

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read and check a file.

        Args:
            path: The file, in UTF-8, UTF-16, UTF-32 or cp1252.

        Returns:
            The checked value.
        """
        return cls.from_dict(parse(read_text(path), cls.SYNTAX, path), path)

    def to_dict(self) -> dict[str, Any]:
        """The file's content as plain lists, numbers and strings."""
        return self.model_dump(mode="json", exclude_none=True, by_alias=True)

    def save(self, path: FilePath) -> None:
        """Write the file, whole or not at all.

        Args:
            path: The file, which is replaced in one step.
        """
        data = self.to_dict()
        write_file(path, toml_text(data) if self.SYNTAX == "toml" else json_text(data))


def _oldest_format(value: object) -> int:
    if isinstance(value, Section):
        used = [n for key, n in value.NEWER_KEYS.items() if getattr(value, key) is not None]
        return max([*used, _oldest_format(dict(value))])
    if isinstance(value, dict):
        return max(map(_oldest_format, value.values()), default=1)
    # A tuple of numbers may be long, and holds no keys.
    if isinstance(value, tuple) and value and isinstance(value[0], Section):
        return max(map(_oldest_format, value))
    return 1


def parse(text: str, syntax: str, source: object) -> dict[str, Any]:
    """Parse TOML or JSON text that must hold named fields."""
    if not text.strip():
        raise InputError(f"{source}: the file is empty")
    try:
        if syntax == "toml":
            return tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))
        data = json.loads(text, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise InputError(f"{source}: nested too deeply") from None
    except ValueError as error:
        problem = f"not valid {syntax.upper()}: {error}{_quote_line(text, str(error))}"
        raise InputError(f"{source}: {problem}") from None
    if not isinstance(data, dict):
        raise InputError(f"{source}: must hold one JSON object with named fields")
    return data


def toml_text(data: Mapping[str, Any]) -> str:
    """TOML with a line for each row of a user's long lists, where tomli_w would write many."""
    lists: list[str] = []
    # It stands in for a list, and is so long that tomli_w gives each user a table.
    mark = secrets.token_hex(50)

    def marked(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            return {name: marked(item, name) for name, item in value.items()}
        if not isinstance(value, list):
            return value
        kind = _ROW_ON_A_LINE.get(key)
        if not kind or not all(isinstance(row, kind) for row in value):
            return list(map(marked, value))
        lists.append("[\n" + "".join(f"    {_row_text(row)},\n" for row in value) + "]")
        return f"{mark}{len(lists) - 1}"

    return re.sub(
        rf'"{mark}(\d+)"', lambda found: lists[int(found[1])], tomli_w.dumps(marked(data))
    )


def _row_text(row: dict[str, Any] | list[float]) -> str:
    if isinstance(row, list):
        return json.dumps(row)
    return "{ " + ", ".join(_on_one_line(*pair) for pair in row.items()) + " }"


def _on_one_line(key: str, value: Any) -> str:
    is_matrix = key == "image_axes"  # its numbers are the same in JSON
    return f"{key} = {json.dumps(value)}" if is_matrix else tomli_w.dumps({key: value}).strip()


def json_text(data: Mapping[str, Any]) -> str:
    """JSON with a line for each field and for each row of a table of numbers."""

    def field(key: str, value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], list | dict):
            rows = ",\n    ".join(json.dumps(row, allow_nan=False) for row in value)
            return f"  {json.dumps(key)}: [\n    {rows}\n  ]"
        return f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"

    return "{\n" + ",\n".join(field(key, value) for key, value in data.items()) + "\n}\n"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    data: dict[str, Any] = {}
    for key, value in pairs:
        if key in data:
            raise ValueError(f"the key {key!r} stands twice; keep one")
        data[key] = value
    return data


def _quote_line(text: str, message: str) -> str:
    found = re.search(r"line (\d+)", message)
    if not found:
        return ""
    line = text.split("\n")[int(found[1]) - 1].strip()[:80]
    if re.search(r"=\s*-?\d+,\d", line):
        return f": {line!r}; write numbers with a decimal point and no commas"
    if re.search(r"=\s*-?[\d.]+\s*[a-df-zA-DF-Z\N{DEGREE SIGN}]", line):
        return f": {line!r}; write the number alone, in the unit that the key names"
    if re.search("[\u2018\u2019\u201c\u201d\u2212]", line):
        return f": {line!r}; use straight quotes and a plain minus sign"
    return f": {line!r}"


def _root_causes(details: list[ErrorDetails]) -> list[ErrorDetails]:
    # A list whose items all failed is also reported as too short.
    return [detail for detail in details if detail["type"] != "too_short"] or details


def _describe(detail: ErrorDetails) -> str:
    """One problem as `field: what is wrong`, with list items counted from 1."""
    field = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in detail["loc"])
    kind, context, value = detail["type"], detail.get("ctx", {}), detail["input"]
    if kind == "value_error":
        problem = str(context["error"])
    elif kind == "missing":
        problem = "missing; add it"
    elif kind == "too_long":
        problem = f"has too many entries; the limit is {context['max_length']}"
    elif kind == "too_short":
        problem = f"has too few entries; it needs at least {context['min_length']}"
    elif kind == "tuple_type":
        problem = "should be a list (in TOML, a list of tables takes [[double brackets]])"
    elif kind == "model_type":
        problem = "should be a table of named fields"
    else:
        problem = f"{detail['msg'].removeprefix('Input ')}, not {value!r:.40}"
    return f"{field.lstrip('.')}: {problem}" if field else problem
