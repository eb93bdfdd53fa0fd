"""Scores that outlast an interruption, and the search for lambda that is built on them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from torchdoa.checks import as_real, number
from torchdoa.evaluation._contenders import Spec, candidates, trial_scores
from torchdoa.evaluation._modules import lam_of
from torchdoa.evaluation._progress import Advance
from torchdoa.evaluation._results import METRICS, Row, as_table, remembered, summarise, write_table
from torchdoa.evaluation._scenes import Batch, Scenes, ends


def options_for(spec: Spec, scenes: Scenes) -> list[nn.Module]:
    """Return the candidates of ``spec``, with each lam times L to its ``snapshot_exponent``."""
    if not isinstance(spec, Mapping) or "snapshot_exponent" not in spec:
        return candidates(spec, scenes)
    plain = dict(spec)
    exponent = number(plain.pop("snapshot_exponent"), "snapshot_exponent", zero=True, most=2)
    if plain.get("lam") is not None:
        factor = fmean(ends(getattr(scenes, "snapshots", 1), "snapshots")) ** exponent
        plain["lam"] = (as_real(plain["lam"], "lam") * factor).tolist()
    return candidates(plain, scenes)


@dataclass
class Trials:
    """Runs estimators on batches, and keeps each score under ``folder`` for a later run."""

    folder: Path
    advance: Advance
    searched: list[Row] = field(default_factory=list)

    def score(
        self, name: str, estimator: nn.Module, scenes: Scenes, batch: Batch, metrics: Sequence[str]
    ) -> list[Row]:
        """Return one row for each metric."""

        def fresh() -> list[Row]:
            scores, lam = trial_scores(estimator, scenes, batch), lam_of(estimator)
            return [_row(name, metric, scores)._replace(lam=lam) for metric in metrics]

        inputs = [name, list(metrics), scenes, *tree_leaves(batch), estimator]
        rows = remembered(self.folder / "points", inputs, fresh)
        self.advance(name)
        return rows

    def compare(
        self, name: str, spec: Spec, scenes: Scenes, batch: Batch, metric: str, **place: Any
    ) -> list[Row]:
        """Return one row for each candidate, and add them to ``search.csv`` under ``place``."""
        options = options_for(spec, scenes)
        rows = [self.score(name, option, scenes, batch, [metric])[0] for option in options]
        self.searched += [row._replace(**place) for row in rows]
        write_table(as_table(self.searched), self.folder / "search.csv")
        return rows


def best_index(comparisons: Sequence[Sequence[Row]]) -> int:
    """Return the candidate that does best on average over several comparisons of the same ones."""
    kind = METRICS[comparisons[0][0].metric]
    values = np.array([[row.value for row in rows] for rows in comparisons])
    if not kind.is_share:
        # Errors span decades. Without the logarithm the noisiest point would decide alone.
        values = np.log(values.clip(min=1e-300))
    costs = np.nan_to_num(values.mean(0) * (-1 if kind.higher_is_better else 1), nan=math.inf)
    # Rates tie across a window of lambdas, whose middle is the safest on other draws.
    tied = np.flatnonzero(costs == costs.min())
    return int(tied[len(tied) // 2])


def _row(name: str, metric: str, scores: Mapping[str, Tensor]) -> Row:
    if metric == "unresolved":
        return summarise(name, metric, 1 - scores["resolved"])
    if metric != "resolved_rmse":
        return summarise(name, metric, scores[metric])
    kept = scores["rmse"][scores["resolved"] > 0]
    if 2 * len(kept) < len(scores["rmse"]):
        # A lucky minority says nothing about accuracy (Delmer et al. 2021, Figure 4).
        return Row(name, metric, math.nan, math.nan, math.nan, len(kept))
    return summarise(name, metric, kept)
