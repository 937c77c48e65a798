"""Settings as TOML or JSON files."""

import difflib
import json
import textwrap
import tomllib
from dataclasses import fields
from pathlib import Path
from typing import Any

from steadystem.errors import InputError
from steadystem.io.safety import PathLike, atomic
from steadystem.io.text import read_text
from steadystem.model.settings import Settings

_SPECS = {spec.name: spec for spec in fields(Settings)}


def given_settings(settings: Settings) -> dict[str, Any]:
    """The settings that differ from their defaults."""
    values = {name: getattr(settings, name) for name in _SPECS}
    return {name: value for name, value in values.items() if value != _SPECS[name].default}


def read_settings(path: PathLike) -> Settings:
    """Read a TOML or JSON file of settings, or those given for a run from its summary.json."""
    path = Path(path).expanduser()
    text = read_text(path, "a settings file").replace("\xa0", " ").strip()
    is_json = text.startswith("{") or path.suffix.lower() == ".json"
    try:
        table = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
        if not isinstance(table, dict) or not text:
            raise InputError("it holds no names with values.")
        table = table.get("settings_given", table)
        if list(table) == ["settings"]:
            table = table["settings"]
        return Settings(**_unique([_entry(name, value) for name, value in dict(table).items()]))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        example = '{"atom_width": 2.5}' if is_json else 'atom_width = 2.5 or scan = "snake"'
        raise InputError(
            f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}. "
            f"Write settings as in {example}, with decimal points and straight quotes."
        ) from None


def write_settings(path: PathLike, settings: Settings) -> None:
    """Write the settings that differ from their defaults: JSON for ``.json``, or else TOML."""
    given = given_settings(settings)
    if Path(path).suffix.lower() == ".json":
        lines = [json.dumps(given, indent=2)]
    else:
        lines = ["# SteadySTEM settings. Those not named here keep their defaults."]
        for name, value in given.items():
            lines += ["", *(f"# {line}" for line in textwrap.wrap(_SPECS[name].metadata["help"]))]
            lines.append(f"{name} = {json.dumps(value)}")
    with atomic(path) as draft:
        draft.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _entry(key: str, value: Any) -> tuple[str, Any]:
    name = "_".join(key.lower().replace("-", " ").split())
    if name not in _SPECS:
        close = difflib.get_close_matches(name, _SPECS, 1)
        hint = f"Did you mean {close[0]}?" if close else f"The settings are {', '.join(_SPECS)}."
        if name.startswith(("pixel_size", "detector")):
            hint = "The pixel size and detector belong to the input: use --pixel-size, --detector."
        raise InputError(f"there is no setting {key!r}. {hint}")
    rules = _SPECS[name].metadata
    if "choices" in rules and isinstance(value, str):
        value = value.strip().lower()
    if rules.get("sequence") and isinstance(value, int | float):
        value = [value]
    return name, value


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for name, value in pairs:
        if name in table:
            raise InputError(f"{name} is given twice. Keep one.")
        table[name] = value
    return table
