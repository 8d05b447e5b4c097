"""Pool the partitions' scores."""

import numpy as np
import pandas as pd

from cofilter.evaluation import fleet_fitting
from cofilter.evaluation.bootstrap import gain, gain_interval
from cofilter.evaluation.metrics import forecast_counts, long_enough, metrics
from cofilter.evaluation.plan import Plan
from cofilter.storage import read_arrays, write_arrays

GAINS = ["gain", "gain_low", "gain_high", "share_gaining"]
REGIONS = ["coverage_90", "region_area_m2", "region_lateral_m", "region_longitudinal_m"]


def summarise(plan: Plan) -> pd.DataFrame:
    """One row for each predictor, delay and horizon. Also writes the loss curves and models."""
    totals: dict[str, np.ndarray] = {}
    curves: dict[str, np.ndarray] = {}
    parts: dict[str, list[np.ndarray]] = {variant.name: [] for variant in plan.variants}
    for partition in plan.store.partitions:
        tally = read_arrays(plan.file("tallies", partition))[0]
        for name in parts:
            sums = tally[f"sums {name}"]
            totals[name] = totals.get(name, 0) + sums.sum(axis=0)
            curves[name] = curves.get(name, 0) + tally[f"curve {name}"]
            parts[name].append(sums[..., 0] + sums[..., 1])
    write_arrays(plan.folder / "curves.npz", curves)

    index, warmup = plan.store.index, plan.settings.warmup
    # By name, so that the resampling does not depend on the partitioning.
    scored = long_enough(index, warmup).sort_values("track_id")
    squared = {name: np.concatenate(part)[scored.index] for name, part in parts.items()}
    tables = []
    for variant in plan.variants:
        steps = np.array(plan.steps_of(variant))
        counts = forecast_counts(scored["rows"].to_numpy(), steps, warmup)
        table = pd.DataFrame({"horizon_s": plan.seconds(steps)})
        table = table.join(metrics(totals[variant.name], counts.sum(axis=0)))
        table = table.assign(**dict.fromkeys(GAINS + REGIONS, np.nan))
        if variant.baseline:
            own, base = squared[variant.name], squared[variant.baseline.name]
            table["gain"] = gain(own.sum(axis=0), base.sum(axis=0))
            table[["gain_low", "gain_high"]] = gain_interval(own, base, plan.settings.seed).T
            table["share_gaining"] = (own < base * (1 - 1e-9)).sum(axis=0) / (counts > 0).sum(
                axis=0
            )
        if variant.family == "fleet":
            table = table.assign(**fleet_fitting.finish(plan, variant))
        tables.append(pd.DataFrame([vars(variant)] * len(steps)).join(table))
    return pd.concat(tables, ignore_index=True).astype({"delay": "Int64", "beta": float})
