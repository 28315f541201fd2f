import pytest

from dpstream.privacy._publisher import Publisher
from dpstream.privacy._tables.publisher import TablePublisher

from .engine import Engine
from .tables import Compared


def pytest_configure(config):
    config.addinivalue_line("markers", "smoke: also run on the older Sparks that are supported")
    config.addinivalue_line("filterwarnings", "ignore:PySpark does not yet fully support pandas")


@pytest.fixture(scope="session")
def engine(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        engine = Engine(tmp_path_factory.mktemp("spark"), patch)
        yield engine
        engine.close()


@pytest.fixture
def spark(engine):
    """Each task gets two tries."""
    return engine.session("local[2,2]")


@pytest.fixture
def drawn(monkeypatch):
    """The label and the estimate under the noise of everything that the publisher is asked for, in order."""
    seen, publish = [], Publisher.publish

    def spy(self, readings, *rest):
        seen.extend((label, self.mechanism.read(reading())) for label, reading in readings.items())
        return publish(self, readings, *rest)

    monkeypatch.setattr(Publisher, "publish", spy)
    return seen


@pytest.fixture
def compared(monkeypatch):
    """`compared(table, rows)` holds every later read to one process with those rows, and lists the reads."""
    publish = TablePublisher.publish

    def start(table, rows):
        tally, asked = table._releases.design.summary.empty_like(), []
        tally.update_many(rows)
        monkeypatch.setattr(
            TablePublisher,
            "publish",
            lambda self, reading, windows: publish(self, Compared(reading, tally, asked), windows),
        )
        return asked

    return start
