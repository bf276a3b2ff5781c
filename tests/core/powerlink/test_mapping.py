import pytest
from hypothesis import given
from hypothesis import strategies as st

from permitline._powerlink import datatypes, mapping, profile
from permitline._powerlink.dictionary import Abort, Dictionary, Entry, SdoError
from permitline._powerlink.mapping import word

IN, OUT, BIT, FIXED, BLOB = ((0x2000, sub) for sub in range(1, 6))
RX, CROSS, TX, STATIC = 0x1600, 0x1601, 0x1A00, 0x1602


def dictionary():
    objects = Dictionary(
        profile.completed(
            [
                Entry(IN, "in", 2, pdo="TPDO"),
                Entry(OUT, "out", 2, writable=True, pdo="optional"),
                Entry(BIT, "bit", 1, 0, True, kind=datatypes.by_name("Boolean"), pdo="optional"),
                Entry(FIXED, "fixed", 2, writable=True),
                Entry(BLOB, "blob", 100, b"", True, pdo="optional"),
                Entry((0x1F8D, 9), "limit", 2, 50),
                *(entry for index in (RX, TX) for entry in mapping.entries(index, 3)),
                *mapping.entries(CROSS, 3, node=9),
                *mapping.entries(STATIC, 1, [word(OUT, 0, 16)], node=4, static=True),
            ]
        )
    )
    mapping.guard(objects)
    return objects


def remap(objects, index, words):
    objects.write((index, 0), b"\0")
    for sub, value in enumerate(words, 1):
        objects.write((index, sub), value.to_bytes(8, "little"))
    objects.write((index, 0), bytes([len(words)]))
    return mapping.load(objects, index)


@pytest.mark.parametrize(
    ("index", "words", "code"),
    [
        (RX, [word((0x7000, 1), 0, 8)], Abort.NO_OBJECT),
        (RX, [word(IN, 0, 16)], Abort.NOT_MAPPABLE),
        (TX, [word(FIXED, 0, 16)], Abort.NOT_MAPPABLE),
        (TX, [word(IN, 0, 8)], Abort.NOT_MAPPABLE),
        (TX, [word(BLOB, 0, 808)], Abort.NOT_MAPPABLE),
        (TX, [word(IN, 8 * 34 + 1, 16)], Abort.PDO_TOO_LONG),
        (RX, [word(BLOB, 0, 8 * 37)], Abort.PDO_TOO_LONG),
        (CROSS, [word(BLOB, 0, 8 * 51)], Abort.PDO_TOO_LONG),
        (TX, [word(IN, 0, 16), word(OUT, 15, 16)], Abort.INCOMPATIBLE),
        (STATIC, [word(OUT, 0, 16)], Abort.READ_ONLY),
    ],
)
def test_an_unsound_mapping_is_refused_and_stays_off(index, words, code):
    objects = dictionary()
    with pytest.raises(SdoError) as caught:
        remap(objects, index, words)
    assert caught.value.code == code
    assert objects[index, 0] == (index == STATIC)


def test_a_channel_in_use_cannot_be_changed_or_doubled():
    objects = dictionary()
    remap(objects, RX, [word(OUT, 0, 16)])
    objects.write((0x1401, 1), b"\0")
    for address, data, code in (
        ((RX, 1), bytes(8), Abort.WRONG_STATE),
        ((0x1400, 1), b"\7", Abort.WRONG_STATE),
        ((RX, 0), b"\4", Abort.TOO_HIGH),
        ((CROSS, 0), b"\1", Abort.INCOMPATIBLE),
    ):
        with pytest.raises(SdoError) as caught:
            objects.write(address, data)
        assert caught.value.code == code


@given(st.integers(0, 100), st.integers(0, 0xFFFF), st.booleans())
def test_values_travel_at_any_bit(offset, number, flag):
    sender, receiver = dictionary(), dictionary()
    words = [word((5, 0), 200, 8), word(OUT, offset + 1, 16), word(BIT, offset, 1)]
    sender.set_value(OUT, number)
    sender.set_value(BIT, flag)
    payload = remap(sender, TX, words).pack(sender)
    assert payload == ((number << 1 | flag) << offset).to_bytes(26, "little")
    pdo = remap(receiver, RX, words)
    assert not pdo.unpack(receiver, payload[:-1])
    assert receiver.changed(range(0x2000, 0x2001)) == {}
    assert pdo.unpack(receiver, payload + b"more")
    assert (receiver.value(OUT), receiver.value(BIT)) == (number, flag)
