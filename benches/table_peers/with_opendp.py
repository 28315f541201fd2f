"""OpenDP's Polars API: truncation by identifier, a query for stable keys, and then one `with_keys`."""

import opendp.prelude as dp
import polars as pl

dp.enable_features("contrib")


def load(path):
    return pl.read_parquet(path).lazy()


def query(rows, loss):
    unit = dp.unit_of(contributions=1, identifier="person")
    return dp.Context.compositor(rows, unit, loss, split_evenly_over=1).query()


def bounded(query, groups, each):
    # In 0.16.0, keep="sample" fails in Polars on a duplicate field name, and a bound of k keeps k - 1 groups.
    query = query.truncate_per_group(each, by=["place"])
    return query.truncate_num_groups(groups + 1, by=["place"], keep="first")


def release(
    rows,
    *,
    epsilon,
    delta,
    rho,
    noise,
    listed=None,
    select=None,
    groups=None,
    each=None,
    total=None,
):
    if listed is not None:
        keys, loss = pl.DataFrame({"place": listed}), dp.loss_of(rho=rho["whole"])
    else:
        if noise == "Laplace":
            choice, loss = dp.loss_of(rho=rho["half"], delta=delta / 2), dp.loss_of(epsilon=epsilon / 2)
        else:  # both steps compose in zCDP
            choice = dp.loss_of(rho=rho["shared"] / 2, delta=delta / 2)
            loss = dp.loss_of(rho=rho["shared"] / 2)
        chosen = bounded(query(rows, choice), select, 1).group_by("place").agg(dp.len(signed=False))
        keys = chosen.release().collect().select("place")
    counted = query(rows, loss)
    counted = counted.truncate_per_group(total) if total else bounded(counted, groups, each)
    counts = counted.group_by("place").agg(dp.len(signed=True)).with_keys(keys).release().collect()
    return dict(counts.select("place", "len").iter_rows())
