"""The rule language: its syntax tree, its meaning and its parser."""

from permitline._rules.expression import (
    AtLeast,
    Expression,
    Faulted,
    InMode,
    Not,
    canonical,
    evaluate,
    inputs_of,
    may_hold,
    senses_of,
)
from permitline._rules.parser import match_names, parse_rule

__all__ = [
    "AtLeast",
    "Expression",
    "Faulted",
    "InMode",
    "Not",
    "canonical",
    "evaluate",
    "inputs_of",
    "match_names",
    "may_hold",
    "parse_rule",
    "senses_of",
]
