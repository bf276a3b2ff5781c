"""The circuit and the search against truth tables, since every proof rests on them."""

from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from permitline._proof import search as limits
from permitline._proof.circuit import TRUE, Circuit
from permitline._proof.search import Search, Undecided
from permitline._proof.views import Span, View
from permitline._rules import AtLeast, Faulted, InMode, Not, evaluate, may_hold

NAMES = "ABCD"
STATES = [
    {n for n, bit in zip(NAMES, bits, strict=True) if bit} for bits in product((0, 1), repeat=4)
]


@st.composite
def gates(draw, operands):
    chosen = draw(st.lists(operands, min_size=1, max_size=6))
    return AtLeast(draw(st.integers(1, len(chosen))), tuple(chosen))


EXPRESSIONS = st.recursive(
    st.builds(Faulted, st.sampled_from(NAMES))
    | st.builds(InMode, st.frozensets(st.sampled_from("mn"), min_size=1)),
    lambda operands: st.builds(Not, operands) | gates(operands),
    max_leaves=16,
)


def circuit_of(*expressions):
    circuit = Circuit()
    variables = {name: circuit.variable() for name in NAMES}
    return circuit, variables, *(circuit.of_rule(e, variables.get, "m") for e in expressions)


@settings(max_examples=80)
@given(EXPRESSIONS, EXPRESSIONS)
def test_an_example_is_found_exactly_if_there_is_one(first, second):
    circuit, variables, one, other = circuit_of(first, second)
    wanted = [s for s in STATES if evaluate(first, s, "m") and not evaluate(second, s, "m")]
    with Search(circuit) as search:
        found = search.example(one, -other)
        assert (found is None) == (not wanted)
        assert found is None or {name for name in NAMES if variables[name] in found} in wanted
        for state in STATES:
            fixed = [variables[name] * (1 if name in state else -1) for name in NAMES]
            assert (search.example(one, -other, *fixed) is not None) == (state in wanted)


@settings(max_examples=50)
@given(EXPRESSIONS)
def test_the_worst_reading_holds_whenever_any_choice_does(expression):
    circuit, variables, literal = circuit_of(expression)
    spans = {x: Span(circuit.variable(), circuit.variable()) for x in variables.values()}
    with Search(circuit) as search:
        worst = View(circuit, search, spans, TRUE).at_worst(literal)
    for maybe, surely in ((a, b) for a, b in product(STATES, STATES) if b <= a):
        true = {spans[variables[name]].maybe for name in maybe}
        true |= {spans[variables[name]].surely for name in surely}
        holds = worst in circuit.values(circuit.cone(worst), true)
        assert holds == may_hold(expression, maybe, surely, "m")
        assert holds >= any(evaluate(expression, s, "m") for s in STATES if surely <= s <= maybe)


@pytest.mark.parametrize("count", range(4, 10))
def test_a_counter_counts(count):
    circuit = Circuit()
    variables = [circuit.variable() for _ in range(count)]
    with Search(circuit) as search:
        for k, j in product(range(1, count + 1), repeat=2):
            at_least = circuit.at_least(k, variables), circuit.at_least(j, variables)
            assert (search.example(at_least[0], -at_least[1]) is not None) == (k < j)


def test_a_hard_question_is_left_undecided(monkeypatch):
    monkeypatch.setattr(limits, "MOST_CONFLICTS", 10)
    circuit = Circuit()
    pigeons = [[circuit.variable() for _ in range(7)] for _ in range(8)]
    housed = [circuit.any(*holes) for holes in pigeons]
    alone = [-circuit.at_least(2, hole) for hole in zip(*pigeons, strict=True)]
    with Search(circuit) as search, pytest.raises(Undecided, match="10 conflicts"):
        search.example(*housed, *alone)
