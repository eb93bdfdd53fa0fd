"""Where the configuration files are, and which keys of a running job the user has set."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel has the folder inside the package, and a checkout beside it.
CONFIGS = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

Config = dict[str, Any]


class Stated(NamedTuple):
    """Dotted keys that the user has set."""

    typed: set[str]  # on the command line
    filed: set[str]  # in their own files, to another value than in ours
    of_solver: set[str]  # the solver's plain keys, also from any file but the default solver's

    def as_filed(self, sections: Collection[str]) -> "Stated":
        """Count the typed keys of these sections as if a file held them."""
        moved = {key for key in self.typed if key.partition(".")[0] in sections}
        return self._replace(typed=self.typed - moved, filed=self.filed | moved)


def stated_keys() -> Stated:
    """Return the keys that were set for the running job."""
    overrides = HydraConfig.get().overrides
    parsed = OverridesParser.create().parse_overrides([*overrides.task, *overrides.hydra])
    typed = {
        key: value
        for override in parsed
        if not override.is_delete() and override.package is None
        for key, value in walk(override.value(), override.key_or_group)
    }
    filed, chosen = [], []
    for group, path in _chosen_files():
        if not path.is_relative_to(CONFIGS):
            filed += _settings_in(path, group)
        if group in ("solver", "experiment") and path != CONFIGS / "solver" / "fista.yaml":
            chosen += [key for key, _ in _settings_in(path, group)]
    ours = _our_settings() if filed else []
    return Stated(
        typed={key for key, value in typed.items() if value is not None},
        filed={key for key, value in filed if value is not None and (key, value) not in ours},
        of_solver={key.split(".")[1] for key in [*typed, *chosen] if key.startswith("solver.")},
    )


def walk(node: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Yield ``node`` and everything inside it, each with its dotted key."""
    yield key, node
    if isinstance(node, dict | list):
        for name, value in node.items() if isinstance(node, dict) else enumerate(node):
            yield from walk(value, f"{key}.{name}" if key else str(name))


def _chosen_files() -> Iterator[tuple[str, Path]]:
    settings = HydraConfig.get()
    names = {"": str(settings.job.config_name).removesuffix(".yaml"), **settings.runtime.choices}
    for group, name in names.items():
        paths = (Path(s.path, group, f"{name}.yaml") for s in settings.runtime.config_sources)
        # Hydra takes the first that it finds.
        if (path := next(filter(Path.is_file, paths), None)) is not None:
            yield group, path.resolve()


def _our_settings() -> list[tuple[str, Any]]:
    """A user's file often begins as a copy of one of these, and what is left of it says nothing."""
    groups = ["", *(path.name for path in CONFIGS.iterdir() if path.name != "experiment")]
    paths = [(path, group) for group in groups for path in (CONFIGS / group).glob("*.yaml")]
    return [pair for path, group in paths for pair in _settings_in(path, group)]


def _settings_in(path: Path, group: str) -> list[tuple[str, Any]]:
    is_global = b"@package _global_" in path.read_bytes()
    pairs = walk(OmegaConf.to_container(OmegaConf.load(path)), "" if is_global else group)
    return [(key, value) for key, value in pairs if not isinstance(value, dict)]
