"""PipelineDP on its local back end: `select_partitions`, and then `aggregate` over the groups chosen."""

import pipeline_dp as dp
from pyarrow import parquet

EXTRACTORS = dp.DataExtractors(
    privacy_id_extractor=lambda row: row[0],
    partition_extractor=lambda row: row[1],
    value_extractor=lambda row: 0,
)


def load(path):
    return list(
        zip(*(column.to_numpy().tolist() for column in parquet.read_table(path).columns), strict=True)
    )


def spend(epsilon, delta, step):
    accountant = dp.NaiveBudgetAccountant(epsilon, delta)
    lazy = step(dp.DPEngine(accountant, dp.LocalBackend()))
    accountant.compute_budgets()
    return list(lazy)


def release(
    rows,
    *,
    epsilon,
    delta,
    rho,
    noise,
    listed=None,
    select=None,
    rule=None,
    groups=None,
    each=None,
    total=None,
):
    if listed is None:
        epsilon, for_choice = epsilon / 2, delta if noise == "Laplace" else delta / 2
        delta -= for_choice
        choice = dp.SelectPartitionsParams(
            select, partition_selection_strategy=dp.PartitionSelectionStrategy(rule)
        )
        listed = spend(epsilon, for_choice, lambda engine: engine.select_partitions(rows, choice, EXTRACTORS))
    count = dp.AggregateParams(
        [dp.Metrics.COUNT],
        dp.NoiseKind[noise.upper()],
        max_partitions_contributed=groups,
        max_contributions_per_partition=each,
        max_contributions=total,
    )
    counts = spend(epsilon, delta, lambda engine: engine.aggregate(rows, count, EXTRACTORS, set(listed)))
    return {place: metrics.count for place, metrics in counts}
