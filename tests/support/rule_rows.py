"""An interpreter of sealed rule tables, written from the description in `tables`."""

from functools import lru_cache, reduce
from operator import xor

from permitline._fabric import tables
from permitline._fabric.bits import from_words
from permitline._fabric.tables import Start


def unseal(table, seal):
    """The value of each row, once its check word has been found right."""
    for index, words in enumerate(table):
        assert reduce(xor, words) == index ^ (seal | 1 << 31)
    return [from_words(list(words[:-1])) for words in table]


@lru_cache
def _rows(table, seal):
    return [tables.RULE_ROW.unpack(value) for value in unseal(table, seal)]


def run_lane(table, seal, faults, mode, lost=()):
    """The outputs that a lane inhibits. `faults` maps source slots to bits; `mode` is an index."""
    rows = _rows(table, seal)
    assert [row.last for row in rows] == [0] * (len(rows) - 1) + [1]
    total, result, stack, inhibit = None, None, [], 0
    for row in rows:
        if row.start == Start.PUSH:
            stack.append(total)
            assert len(stack) <= tables.STACK_DEPTH
        if row.start != Start.KEEP:
            total = stack.pop() if row.start == Start.POP else 0
        total += (row.mask & faults.get(row.source, 0)).bit_count() + (row.modes >> mode & 1)
        total += row.bias + (row.carry and result)
        result = (total >= 0) ^ row.invert
        if (row.emit and result) or (row.relies >> mode & 1 and row.source in lost):
            inhibit |= row.outputs
    assert not stack
    return inhibit
