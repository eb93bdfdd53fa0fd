"""The results of all jobs of a sweep, in one table and one figure."""

from pathlib import Path

import pandas as pd
from omegaconf import OmegaConf

from torchdoa.io import reading
from torchdoa.training._display import plot_results, print_results
from torchdoa.training._results import read_table, write_table


def gather(sweep: Path) -> list[Path]:
    """Write ``sweep.csv`` and ``sweep.png``, and return the jobs that have no results yet."""
    jobs = [path.parents[1] for path in sweep.glob("**/.hydra/overrides.yaml")]
    jobs.sort(key=lambda job: (len(str(job)), job))
    finished = [job for job in jobs if (job / "results.csv").exists()]
    if not finished:
        raise ValueError(f"{sweep} holds no job with a results.csv: name the folder of a sweep")
    overrides = pd.DataFrame([_overrides(job) for job in finished], dtype=object)
    varied = overrides.loc[:, overrides.nunique(dropna=False) > 1]

    tables, labelled = [], []
    for job, (_, settings) in zip(finished, varied.iterrows(), strict=True):
        table, name = read_table(job / "results.csv"), str(job.relative_to(sweep))
        tables.append(table.assign(job=name, **{f"config.{k}": v for k, v in settings.items()}))
        label = " ".join(f"{key}={value}" for key, value in settings.dropna().items())
        label = f"job {name} {label}".strip() if varied.duplicated().any() or not label else label
        labelled.append(table.assign(solver=f"{label}: " + table["solver"]))
    write_table(pd.concat(tables, ignore_index=True), sweep / "sweep.csv")
    shown = pd.concat(labelled, ignore_index=True)
    plot_results(shown, sweep / "sweep.png")
    print_results(shown)
    return [job for job in jobs if job not in finished]


def _overrides(job: Path) -> dict[str, str]:
    path = job / "results.overrides.yaml"
    path = path if path.exists() else job / ".hydra" / "overrides.yaml"
    with reading(path):
        lines = OmegaConf.to_container(OmegaConf.load(path)) or []
        pairs = (str(line).partition("=") for line in lines)
        return {key.lstrip("+"): value for key, _, value in pairs}
