import pytest

from examples.live.broker import Broker


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """One real broker for all the tests. A test that stops it starts it again."""
    with Broker(tmp_path_factory.mktemp("kafka")) as running:
        yield running
