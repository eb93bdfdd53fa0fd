"""Replace the figures beside this file with those of a sweep of the reproductions."""

import argparse
from pathlib import Path

from omegaconf import OmegaConf
from PIL import Image


def refresh(sweep: Path, target: Path) -> list[Path]:
    """Save each finished job's figure under its experiment's name, and return the files."""
    written = []
    for figure in sorted(sweep.glob("*/results.png")):
        settings = OmegaConf.load(figure.parent / ".hydra" / "hydra.yaml")
        if name := settings.hydra.runtime.choices.experiment:
            written.append(target / f"{Path(name).name}.png")
            with Image.open(figure) as image:
                # A palette takes a third of the space.
                small = image.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
            small.save(written[-1], optimize=True)
    return written


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweep", type=Path, help="the folder given as hydra.sweep.dir")
    sweep = parser.parse_args().sweep
    if not (files := refresh(sweep, Path(__file__).parent)):
        parser.error(f"{sweep} holds no finished experiment")
    print(*files, sep="\n")
