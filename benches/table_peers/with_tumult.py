"""Tumult Analytics on local Spark, with privacy IDs: `get_groups`, and then a count over that `KeySet`."""

import os
import sys

import tmlt.analytics as ta
from pyspark.sql import SparkSession


def load(path):
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    settings = {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.memory": "4g",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.execution.arrow.pyspark.enabled": "true",
    }
    spark = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    spark.sparkContext.setLogLevel("ERROR")
    return spark.read.parquet(path)


def spend(rows, budget, query):
    session = ta.Session.from_dataframe(budget, "rows", rows, protected_change=ta.AddRowsWithID("person"))
    return session.evaluate(query, budget).collect()


def bounded(groups, each):
    query = ta.QueryBuilder("rows").enforce(ta.MaxGroupsPerID("place", groups))
    return query.enforce(ta.MaxRowsPerGroupPerID("place", each))


def release(
    rows, *, epsilon, delta, rho, noise, listed=None, select=None, groups=None, each=None, total=None
):
    budget = ta.RhoZCDPBudget(rho["whole"])
    if listed is None:
        choice = ta.ApproxDPBudget(epsilon / 2, delta if noise == "Laplace" else delta / 2)
        listed = [row["place"] for row in spend(rows, choice, bounded(select, 1).get_groups(["place"]))]
        budget = ta.PureDPBudget(epsilon / 2) if noise == "Laplace" else ta.RhoZCDPBudget(rho["half"])
    query = ta.QueryBuilder("rows").enforce(ta.MaxRowsPerID(total)) if total else bounded(groups, each)
    counts = spend(rows, budget, query.groupby(ta.KeySet.from_dict({"place": listed})).count())
    return {row["place"]: row["count"] for row in counts}
