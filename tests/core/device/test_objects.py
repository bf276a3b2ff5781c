"""Descriptions as working dictionaries, and the domains of modular devices."""

from pathlib import Path

import pytest

from permitline._device import parse_device, read_device
from permitline._device.objects import entries_of
from permitline._powerlink import mapping, profile
from permitline._powerlink.dictionary import Dictionary

FOLDER = Path(__file__).resolve().parents[4] / "shared" / "data" / "xdd"
needs_samples = pytest.mark.skipif(not FOLDER.exists(), reason="needs the sample descriptions")


@needs_samples
def test_every_sample_makes_a_dictionary_whose_mappings_are_sound():
    mapped = 0
    for path in sorted(FOLDER.glob("[!M]*")):
        device = read_device(path)
        entries = entries_of(device)
        assert profile.misfit(entries) is None, path
        objects = Dictionary(profile.completed(entries))
        for channel in device.channels:
            pdo = mapping.load(objects, channel.index)
            assert (pdo.size if pdo else 0) == channel.payload_bytes, path
            mapped += 1
        assert profile.ident_response(objects, 1).vendor == device.identity.vendor_id
        assert all(objects.value(address) is not None for address in objects.entries)
    assert mapped >= 8


@needs_samples
@pytest.mark.parametrize("name", ["BR_X20BC0083.xdc", "BR_TestCN_PResChaining.xdc"])
def test_the_structure_of_a_modules_image_is_as_long_as_its_mapping(name):
    device = read_device(FOLDER / name)
    for entry in (entry for channel in device.channels for entry in channel.entries):
        assert device.variables[entry.index, entry.sub_index].bits == entry.length_bits
    second = device.variables[0x2101, 0x1E].members[2]
    assert (second.name, second.offset_bits, second.length_bits) == ("DigitalInput02", 9, 1)


def with_types(types):
    text = f"""<ISO15745ProfileContainer><ISO15745Profile><ProfileBody><ApplicationProcess>
    <dataTypeList>{types}</dataTypeList><parameterList><parameter uniqueID="p">
    <dataTypeIDRef uniqueIDRef="a"/></parameter></parameterList></ApplicationProcess>
    <ApplicationLayers><ObjectList><Object index="2000" objectType="7" uniqueIDRef="p"/>
    </ObjectList></ApplicationLayers></ProfileBody></ISO15745Profile></ISO15745ProfileContainer>"""
    return parse_device(text.encode(), Path("made.xdd"))


def array(name, count, inner):
    limits = f'<subrange lowerLimit="1" upperLimit="{count}"/>'
    return f'<array uniqueID="{name}">{limits}{inner}</array>'


def test_an_array_is_unrolled():
    variable = with_types(array("a", 3, "<UINT/>")).variables[0x2000, 0]
    assert (variable.bits, variable.members[2].offset_bits) == (48, 32)


@pytest.mark.parametrize(
    ("types", "words"),
    [
        ("", "does not declare"),
        (array("a", 2, '<dataTypeIDRef uniqueIDRef="a"/>'), "nested deeper"),
        (
            array("a", 9000, '<dataTypeIDRef uniqueIDRef="b"/>') + array("b", 9000, "<INT/>"),
            "limit",
        ),
        (array("a", 2, "<STRING/>"), "no fixed length"),
    ],
    ids=["missing", "circular", "huge", "unsized"],
)
def test_a_structure_that_cannot_be_read_is_a_warning(types, words):
    device = with_types(types)
    assert words in device.warnings[0]
    assert device.variables[0x2000, 0].members == ()
