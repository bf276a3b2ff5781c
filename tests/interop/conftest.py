from contextlib import closing

import pytest

from tests.interop import peer
from tests.support.namespaces import Namespace


@pytest.fixture
def namespace():
    for role in peer.PROGRAMS:
        peer.program(role)
    with Namespace() as namespace:
        namespace.veth("ours", "theirs")
        yield namespace


@pytest.fixture
def cable(namespace, tmp_path):
    """The capture stays in the test's folder, beside the peer's log."""
    with closing(peer.Wire("ours")) as wire:
        yield wire
        wire.save(tmp_path / "wire.pcap")
