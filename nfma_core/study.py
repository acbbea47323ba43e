"""A study: a scenario, the fields to vary, and the methods and seeds to try on each variant."""

import copy
import itertools
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from nfma_core.documents import Count, Document, Number, Section, parse
from nfma_core.methods import MAX_EFFORT, MIN_EFFORT, PUBLISHED, Method
from nfma_core.scenario import Scenario, with_files_read
from nfma_core.study_fields import assign, check_field, fields_of_choice, with_files_beside
from nfma_core.text import FilePath, read_text

MAX_CASES = 1_000_000
DRAW_FIELD = "fading.seed"


def _plain(value: Any) -> Any:
    """Tensors, arrays, ranges and sections as a file would hold them.

    A result is found by its case's text, and the text of a tensor or an array drops digits.
    """
    if isinstance(value, Section):
        return value.model_dump(mode="json", exclude_none=True)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str | bytes | bool):
        return value
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, Iterable):
        # One more than the limit is enough to refuse an endless generator.
        return [_plain(item) for item in itertools.islice(value, MAX_CASES + 1)]
    if isinstance(value, numbers.Integral):
        return int(value)
    return float(value) if hasattr(value, "__float__") else value


_PLAIN = BeforeValidator(_plain)
_Choices = Annotated[tuple[dict[str, Any], ...], Field(min_length=1)]
_Seed = Annotated[Count, Field(ge=0, lt=2**63)]


class _Range(Section):
    start: Number
    stop: Number
    count: Count = Field(ge=1, le=MAX_CASES)


class Case(NamedTuple):
    """One solve. `scenario` is not checked yet, so that a bad variant fails alone."""

    varied: dict[str, Any]
    scenario: dict[str, Any]
    method: str
    seed: int
    effort: float = 1.0


class Study(Document):
    """Every combination of the values in `vary`, by every method, with every seed.

    In Python, a range, a generator, an array or a tensor serves as a list.

    Attributes:
        scenario: What each case starts from.
        methods: The solvers, by their names in `optimize`.
        seeds: The solvers' seeds.
        draws: Repeats it all for so many values of `fading.seed`, from the scenario's own upwards.
        effort: As in `optimize`; by default 1. `sgda` and `sv` ignore it.
        vary: Maps a field such as `array.antennas` or `users[2].distance_m` to a list, or to
            `{start, stop, count}`, in the field's own unit. A list of tables under a section's
            name varies its fields together. A table for `array.element` or `array.turn` replaces
            the scenario's own, and an empty one removes it.
        together: More to vary, for fields of several sections that change together. Each entry is
            a list of tables, and each table maps fields to their values in one case.

    Example:
        >>> import nfma_torch as nt
        >>> vary = {"array.antennas": [4, 8], "users.azimuth_deg": range(0, 90, 30)}
        >>> nt.Study(scenario=nt.Scenario.published(), vary=vary, effort=0.5).count
        6
    """

    NEWEST_FORMAT: ClassVar[int] = 3
    NEWER_KEYS: ClassVar[Mapping[str, int]] = {"draws": 2, "effort": 3, "together": 3}

    scenario: Scenario
    methods: tuple[Method, ...] = Field(default=("auto",), min_length=1)
    seeds: Annotated[tuple[_Seed, ...], _PLAIN] = Field(default=(0,), min_length=1)
    draws: Count | None = Field(default=None, ge=1, le=MAX_CASES)
    effort: Number | None = Field(default=None, ge=MIN_EFFORT, le=MAX_EFFORT)
    vary: Annotated[dict[str, Any], _PLAIN] = Field(default_factory=dict)
    together: Annotated[tuple[_Choices, ...], _PLAIN] | None = None

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read a study.

        Args:
            path: A TOML file. Its `scenario` is a table, or the name of a file beside it.

        Returns:
            The checked study.

        Example:
            >>> import nfma_torch as nt
            >>> nt.Study(scenario=nt.Scenario.published(), seeds=range(3)).save("study.toml")
            >>> nt.Study.load("study.toml").seeds
            (0, 1, 2)
        """
        data = parse(read_text(path), "toml", path)
        if isinstance(name := data.get("scenario"), str):
            data["scenario"] = Scenario.load(Path(path).parent / name.replace("\\", "/"))
        elif isinstance(name, dict):
            data["scenario"] = with_files_read(name, path)
        for key in data.keys() & {"vary", "together"}:
            data[key] = with_files_beside(data[key], path)
        return cls.from_dict(data, path)

    @model_validator(mode="after")
    def _check_axes(self) -> Self:
        if self.count > MAX_CASES:
            raise ValueError(f"{self.count} cases are past the limit of {MAX_CASES}; vary less")
        return self

    @property
    def count(self) -> int:
        """The number of cases."""
        return math.prod(map(len, [*self._axes(), self.methods, self.seeds]))

    def cases(self) -> Iterator[Case]:
        """The cases in the table's order: the seed changes fastest, the first field slowest.

        Returns:
            For each case its `varied` fields, its `scenario` as a dict that is not checked yet, and
            its `method`, `seed` and `effort`.

        Example:
            >>> import nfma_torch as nt
            >>> study = nt.Study(scenario=nt.Scenario.published(), vary={"array.antennas": [4, 8]})
            >>> [case.varied for case in study.cases()]
            [{'array.antennas': 4}, {'array.antennas': 8}]
        """
        base, read = self.scenario.to_dict(), dict[str, Any]()
        for choice in itertools.product(*self._axes()):
            varied = {field: value for part in choice for field, value in part.items()}
            scenario = copy.deepcopy(base)
            for field, value in varied.items():
                assign(scenario, field, value)
            array = scenario["array"]
            if any(isinstance(table, dict) and "file" in table for table in array.values()):
                tables = {name: array[name] for name in ("element", "coupling") if name in array}
                if (key := repr([tables, scenario["band"]])) not in read:
                    found = with_files_read(scenario, "vary")["array"]
                    read[key] = {name: _plain(found[name]) for name in tables}
                array |= read[key]
            for method, seed in itertools.product(self.methods, self.seeds):
                effort = 1.0 if method in PUBLISHED else self.effort or 1.0
                yield Case(varied, scenario, method, seed, effort)

    def _axes(self) -> list[list[dict[str, Any]]]:
        """For each entry of `vary`, its choices as field -> value."""
        axes = [[dict(_flatten(one)) for one in choices] for choices in self.together or ()]
        for field, values in _flatten(_plain(self.vary)):  # the dict may have been edited since
            if isinstance(values, Mapping):
                span = _Range._checked(values, f"vary.{field}")
                values = np.linspace(span.start, span.stop, span.count).tolist()
            if not isinstance(values, list | tuple) or not values:
                raise ValueError(f"vary.{field}: give a list of values, or {{start, stop, count}}")
            axes.append([fields_of_choice(field, value) for value in values])
        fields = [field for axis in axes for field in {f for choice in axis for f in choice}]
        for field in fields:
            check_field(self.scenario, field)
            if fields.count(field) > 1:
                raise ValueError(f"vary.{field}: is varied twice; keep one")
        return [*axes, self._draw_axis(self.draws, fields)] if self.draws else axes

    def _draw_axis(self, draws: int, fields: list[str]) -> list[dict[str, Any]]:
        fading = self.scenario.fading
        if DRAW_FIELD in fields:
            raise ValueError(f"draws and vary.{DRAW_FIELD} both choose the draws; keep one")
        if not fading and "fading.paths" not in fields:
            raise ValueError("draws: nothing in the scenario is random; add [fading] with paths")
        return [{DRAW_FIELD: (fading.seed if fading else 0) + draw} for draw in range(draws)]


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads an unquoted `a.b = 1` as nested tables; join the names again."""
    for key, value in table.items():
        if isinstance(value, Mapping) and not value.keys() & _Range.model_fields.keys():
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
