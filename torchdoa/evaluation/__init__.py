"""Labelled scenes, Monte Carlo comparisons on them, and the tables and figures of their results."""

from torchdoa.evaluation._any_array import AnyArrayScenes, ArrayBatch
from torchdoa.evaluation._channels import ChannelScenes
from torchdoa.evaluation._config import call, check_keys, construct, factory
from torchdoa.evaluation._contenders import (
    best_of,
    bound_rows,
    build,
    candidates,
    measure,
    named,
    solved_on_own_array,
    takes_dictionary,
    target_of,
)
from torchdoa.evaluation._display import plot_results, plot_schedules, print_results
from torchdoa.evaluation._gather import gather
from torchdoa.evaluation._labelled import LabelledScenes, UnlabelledScenes
from torchdoa.evaluation._modules import (
    as_estimate,
    estimate_with,
    evaluating,
    part_of,
    takes_count,
)
from torchdoa.evaluation._monte_carlo import MonteCarlo
from torchdoa.evaluation._results import METRICS, as_table, read_table, write_table
from torchdoa.evaluation._scenes import (
    ArrayScenes,
    Batch,
    Scenes,
    coefficient_errors,
    unexplained,
)
from torchdoa.evaluation._sources import SourceScenes

__all__ = [
    "AnyArrayScenes",
    "ChannelScenes",
    "LabelledScenes",
    "MonteCarlo",
    "SourceScenes",
    "UnlabelledScenes",
]
