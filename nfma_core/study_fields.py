"""A scenario's fields by their names in a study, such as `users[2].paths[1].gain_db`."""

import copy
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from nfma_core.documents import Section
from nfma_core.errors import suggestion
from nfma_core.scenario import Scenario
from nfma_core.text import FilePath

_FIELD = re.compile(r"[^\W\d]\w*(\.\w+|\[\d+\])*")


def check_field(scenario: Scenario, field: str) -> None:
    steps, sections = _steps(field), _sections_in(Scenario)
    if not _FIELD.fullmatch(field) or steps[0] not in sections:
        known = [f"{name}.{key}" for name, kind in sections.items() for key in kind.model_fields]
        raise ValueError(f"vary.{field}: no such field; {suggestion(field, known)}")
    kind: type[Section] | None = Scenario
    value: Any = scenario
    for step in steps:
        if step.isdecimal():
            count = len(value) if isinstance(value, tuple) else 0
            if not 1 <= int(step) <= count:
                raise ValueError(f"vary.{field}: the scenario has {count} such entries, from 1")
            value = value[int(step) - 1]
        elif kind and step in kind.model_fields:
            value = getattr(value[0] if isinstance(value, tuple) else value, step, None)
            kind = _sections_in(kind).get(step)
        elif step == "file":
            raise ValueError(f'vary.{field}: write array.element = [{{ file = "a.csv" }}, ...]')
        else:
            hint = suggestion(step, kind.model_fields) if kind else f"leave out .{step}"
            raise ValueError(f"vary.{field}: no such field; {hint}")
    if len(steps) == 1 and field != "users":
        raise ValueError(f"vary.{field}: give a list of tables, or vary one field of it")


def fields_of_choice(field: str, value: Any) -> dict[str, Any]:
    """A table for a section, or for a user, sets only the fields that it has."""
    if isinstance(value, Mapping) and all(step.isdecimal() for step in _steps(field)[1:]):
        return {f"{field}.{key}": item for key, item in value.items()}
    return {field: value}


def assign(scenario: dict[str, Any], field: str, value: Any) -> None:
    """In a list that is given no number, every entry gets the value."""

    def descend(node: Any, step: str, *rest: str) -> None:
        if isinstance(node, list) and not step.isdecimal():
            for entry in node:
                descend(entry, step, *rest)
        elif isinstance(node, list):
            # Another field may have made the list shorter.
            for index in range(len(node))[int(step) - 1 : int(step)]:
                if rest:
                    descend(node[index], *rest)
                else:
                    node[index] = copy.deepcopy(value)
        elif not isinstance(node, dict):
            return  # another field gave a wrong value, for which the case will fail
        elif rest:
            descend(node.setdefault(step, {}), *rest)
        elif value is None or value == {}:
            node.pop(step, None)
        else:
            node[step] = copy.deepcopy(value)

    descend(scenario, *_steps(field))


def with_files_beside(value: Any, study: FilePath) -> Any:
    """With each pattern's `file` counted from the study's folder."""
    if isinstance(value, list):
        return [with_files_beside(item, study) for item in value]
    if not isinstance(value, dict):
        return value
    found = {key: with_files_beside(item, study) for key, item in value.items()}
    if isinstance(name := found.get("file"), str):
        found["file"] = str(Path(study).absolute().parent / name.replace("\\", "/"))
    return found


def _steps(field: str) -> list[str]:
    return re.findall(r"\w+", field)


def _sections_in(kind: type[Section]) -> dict[str, type[Section]]:
    def found_in(annotation: Any) -> list[type[Section]]:  # inside tuples and optionals too
        if isinstance(annotation, type) and issubclass(annotation, Section):
            return [annotation]
        return [one for part in get_args(annotation) for one in found_in(part)]

    fields = kind.model_fields.items()
    return {name: one for name, field in fields for one in found_in(field.annotation)}
