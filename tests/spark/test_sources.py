"""Sources without availableNow are read to their end, or no window closes."""

import time

import pytest
from pyspark.sql import datasource

from dpstream.spark._paging import Paging

from .logs import at, drop, kept, series_of, values, watch


def source(spark, kind, path):
    """Events at time 1, in pages of 100, as many as the file at `path` says."""

    def next_page(at):
        return {"at": min(at + 100, int(path.read_text()))}

    class Simple(datasource.SimpleDataSourceStreamReader):
        def initialOffset(self):
            return {"at": 0}

        def read(self, start):
            end = next_page(start["at"])
            return self.readBetweenOffsets(start, end), end

        def readBetweenOffsets(self, start, end):
            return iter([(1, key) for key in range(start["at"], end["at"])])

    class Busy(Simple):
        """After those, it always has a few events of a later time."""

        def read(self, start):
            if start["at"] < int(path.read_text()):
                return super().read(start)
            count = 1 + start["at"] % 2
            return iter([(99, 0)] * count), {"at": start["at"] + count}

    class Full(datasource.DataSourceStreamReader):
        def initialOffset(self):
            return {"at": 0}

        def latestOffset(self, start, limit):
            return next_page(start["at"])

        def partitions(self, start, end):
            return [datasource.InputPartition((start["at"], end["at"]))]

        def read(self, partition):
            return ((1, key) for key in range(*partition.value))

    class Forgetful(Full):
        at = 0

        def latestOffset(self):
            self.at = next_page(self.at)["at"]
            return {"at": self.at}

    reader = {"simple": Simple, "busy": Busy, "full": Full, "forgetful": Forgetful}[kind]

    class Paged(datasource.DataSource):
        def schema(self):
            return "time long, key long"

    method = "simpleStreamReader" if issubclass(reader, Simple) else "streamReader"
    setattr(Paged, method, lambda self, schema: reader())
    spark.dataSource.register(Paged)
    return spark.readStream.format("Paged").load()


@pytest.mark.smoke
def test_pages_are_followed_to_their_end_after_a_restart(spark, drawn, tmp_path):
    size = tmp_path / "size"
    size.write_text("150")
    events = source(spark, "simple", size)
    series_of(**kept(tmp_path)).replay(events, until=0)
    size.write_text("450")
    series = series_of(**kept(tmp_path))
    series.follow(events, lateness=0, interval=1)
    assert series.wait(120) and values(drawn) == [450, 0, 0]


def test_a_union_of_pages_files_and_a_source_that_never_ends(spark, drawn, tmp_path):
    (tmp_path / "size").write_text("350")
    for second in 30, 60, 99:
        drop(tmp_path / "in", at(second))
    files = watch(spark, tmp_path / "in", "time long, key long", maxFilesPerTrigger=1)
    endless = spark.readStream.format("rate").load().selectExpr("-1L as time", "value as key")
    series_of().replay(files.union(endless).union(source(spark, "full", tmp_path / "size")))
    assert values(drawn) == [351, 2, 2]


def test_a_busy_source_holds_up_no_window(spark, drawn, tmp_path, caplog):
    (tmp_path / "size").write_text("400")
    series_of(patience=40).replay(source(spark, "busy", tmp_path / "size"), until=50)
    assert values(drawn) == [400] and "never ran dry" in caplog.text


def test_a_backlog_that_outlasts_patience_closes_nothing(spark, drawn, tmp_path):
    (tmp_path / "size").write_text(str(10**12))
    began = time.monotonic()
    with pytest.raises(RuntimeError, match="still had more to give after patience=2s"):
        series_of(patience=2).replay(source(spark, "simple", tmp_path / "size"))
    assert not drawn and time.monotonic() - began > 2


def test_a_reader_that_forgets_its_place_counts_nothing_twice(spark, drawn, tmp_path):
    (tmp_path / "size").write_text("250")
    series, events = series_of(), source(spark, "forgetful", tmp_path / "size")
    series.replay(events, until=50)
    with pytest.raises(Exception, match="went back to an offset"):
        series.replay(events)
    assert values(drawn) == [250]


@pytest.mark.parametrize(
    ("rows", "elapsed", "had_due_events", "caught_up"),
    [
        (99, 10, False, True),
        (100, 10, False, False),
        (0, 10, False, False),
        (99, 9, False, False),
        (99, 10, True, False),
    ],
)
def test_only_a_short_late_page_with_nothing_due_ends_a_read(rows, elapsed, had_due_events, caught_up):
    paging = Paging([0], patience=80)
    paging.note([{"startOffset": 0, "endOffset": 1, "numInputRows": 100}], 1, False)
    paging.note([{"startOffset": 1, "endOffset": 2, "numInputRows": rows}], elapsed, had_due_events)
    assert paging.caught_up == caught_up
