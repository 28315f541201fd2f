import pytest

from examples.live.broker import Broker


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    """One for each file, since the manual reuses a topic's name. A test that stops it starts it again."""
    with Broker(tmp_path_factory.mktemp("kafka")) as running:
        yield running
