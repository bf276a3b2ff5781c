"""The shipped example plants. `load_plant` takes their names in place of a path."""

from __future__ import annotations

from pathlib import Path

from permitline._text import hint, quote
from permitline.errors import InputError
from permitline.plant import Plant

__all__ = ["names", "plant_path", "scenario_path"]

_FOLDER = Path(__file__).resolve().parent


def names() -> tuple[str, ...]:
    return tuple(sorted(path.stem for path in _FOLDER.glob("*.toml")))


def plant_path(name: str) -> Path:
    """The TOML file of an example."""
    if name not in names():
        raise InputError(f"unknown example {quote(name)}{hint(name, names())}")
    return _FOLDER / f"{name}.toml"


def scenario_path(plant: Plant) -> Path | None:
    """The scenario that ships with a plant, or None if the plant is not a shipped example."""
    path = plant.path.resolve().with_suffix(".scenario")
    return path if path.parent == _FOLDER and path.is_file() else None
