"""The results of all jobs of a sweep, in one table and one figure."""

from pathlib import Path

import pandas as pd
from omegaconf import OmegaConf

from torchdoa.evaluation._display import plot_results, print_results
from torchdoa.evaluation._results import read_table, write_table
from torchdoa.io import reading


def gather(sweep: Path) -> list[Path]:
    """Write ``sweep.csv`` and ``sweep.png``, and return the jobs that have no results yet."""
    jobs = [path.parents[1] for path in sweep.glob("**/.hydra/overrides.yaml")]
    jobs.sort(key=lambda job: (len(str(job)), job))
    finished = [job for job in jobs if (job / "results.csv").exists()]
    if not finished:
        raise ValueError(f"{sweep} holds no job with a results.csv: name the folder of a sweep")
    overrides = pd.DataFrame([_overrides(job) for job in finished], dtype=object)
    varied = overrides.loc[:, overrides.nunique(dropna=False) > 1]

    tables = []
    for job, (_, settings) in zip(finished, varied.iterrows(), strict=True):
        table, name = read_table(job / "results.csv"), str(job.relative_to(sweep))
        tables.append(table.assign(job=name, **{f"config.{k}": v for k, v in settings.items()}))
    whole = pd.concat(tables, ignore_index=True)
    write_table(whole, sweep / "sweep.csv")
    shown = _as_curves(whole, varied)
    plot_results(shown, sweep / "sweep.png")
    print_results(shown)
    return [job for job in jobs if job not in finished]


def _as_curves(table: pd.DataFrame, varied: pd.DataFrame) -> pd.DataFrame:
    """Put one swept key on the axis, unless the jobs have their own, and the rest in the names."""
    keys = list(varied)
    repeats = len(set(map(tuple, varied.astype(str).to_numpy()))) < len(varied)
    if table["parameter"].isna().all() and (key := _axis_key(varied)):
        keys.remove(key)
        points = table[f"config.{key}"]
        table = table.assign(
            parameter=key, point=pd.to_numeric(points) if _numeric(points) else points
        )

    def label(row: pd.Series) -> str:
        values = {key: row[f"config.{key}"] for key in keys}
        words = [f"{key}={value}" for key, value in values.items() if pd.notna(value)]
        words += [f"job {row['job']}"] * repeats
        return f"{row['solver']}, {' '.join(words)}" if words else row["solver"]

    curves, place = [], ["metric", "parameter", "point"]
    for _, rows in table.groupby("solver", sort=False):
        # A bound or a fixed rival is the same whatever else is swept, and needs one curve.
        distinct = rows.drop_duplicates([*place, "value"])
        shared = len(distinct) < len(rows) and not distinct.duplicated(place).any()
        curves.append(distinct if shared else rows.assign(solver=rows.apply(label, axis=1)))
    return pd.concat(curves, ignore_index=True)


def _axis_key(varied: pd.DataFrame) -> str | None:
    """Prefer anything to the seed, numbers to names, and then the key with the most values."""

    def merit(key: str) -> tuple[bool, bool, int]:
        return key != "seed", _numeric(varied[key]), varied[key].nunique()

    return max((key for key in varied if varied[key].notna().all()), key=merit, default=None)


def _numeric(values: pd.Series) -> bool:
    return bool(pd.to_numeric(values, errors="coerce").notna().all())


def _overrides(job: Path) -> dict[str, str]:
    path = job / "results.overrides.yaml"
    path = path if path.exists() else job / ".hydra" / "overrides.yaml"
    with reading(path):
        lines = OmegaConf.to_container(OmegaConf.load(path)) or []
        pairs = (str(line).partition("=") for line in lines)
        return {key.lstrip("+"): value for key, _, value in pairs}
