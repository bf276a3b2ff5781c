"""All that was done to a plant, and all that was seen of it. Times are ns of the scenario."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from math import inf

from permitline.plant import Plant
from permitline.scenario import Step

from .spans import Spans


@dataclass
class Order:
    """An operator's command, as one network's MN took it."""

    step: Step
    network: str
    done_ns: int | None = None
    error: str | None = None


@dataclass(frozen=True)
class Hit:
    """A frame was harmed within this span, on the cable that leads to the node `beyond`."""

    network: str
    beyond: int
    start_ns: int
    end_ns: int


@dataclass(frozen=True)
class Silence:
    """From this time on, these nodes got no fresh PRes of `source` for three cycles or more."""

    network: str
    source: int
    listeners: tuple[int, ...]
    time_ns: int


@dataclass
class History:
    plant: Plant
    seed: int
    steps: list[Step] = field(default_factory=list)
    orders: list[Order] = field(default_factory=list)
    hits: list[Hit] = field(default_factory=list)
    silences: list[Silence] = field(default_factory=list)
    recoveries_ns: list[int] = field(default_factory=list)
    """When everything had been put right, and every node was back in service."""
    verdicts: list[tuple[int, dict[str, bool]]] = field(default_factory=list)
    """The model's outputs, at times when the plant had settled after a general reset."""
    edges: dict[str, list[float]] = field(default_factory=dict)
    """By signal, the times at which it went to fault or inhibit, and back, in turn."""
    faults: Counter[str] = field(default_factory=Counter)
    end_ns: int = 0
    error: str | None = None
    """What ended the run early."""

    def low(self, signal: str) -> Spans:
        """When the pin was at fault or inhibit."""
        edges = [*self.edges[signal], inf]
        return Spans(zip(edges[::2], edges[1::2], strict=False))

    def recovery_after(self, time_ns: float) -> float:
        return next((each for each in self.recoveries_ns if each > time_ns), inf)
