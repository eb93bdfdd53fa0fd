"""Batches for Lightning."""

from collections.abc import Callable, Iterator
from typing import Any

import lightning
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchdoa.checks import integer
from torchdoa.evaluation import Batch, Scenes


class SceneDataModule(lightning.LightningDataModule):
    """Fresh training batches without end, and fixed validation and test sets.

    Every training batch of every epoch and rank has a number, which seeds it. So workers and ranks
    never repeat each other, and neither resuming nor the number of workers changes the stream.

    Args:
        batch_size: on each device.
        batches: in an epoch, on each device.
        validation_size, test_size: scenes in all. A file may hold fewer.
    """

    def __init__(
        self,
        scenes: Scenes,
        *,
        batch_size: int = 64,
        batches: int = 100,
        validation_size: int = 1024,
        test_size: int = 4096,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.scenes, self.seed = scenes, integer(seed, "seed", least=0)
        self.batch_size = integer(batch_size, "batch_size")
        self.batches = integer(batches, "batches")
        self.workers = integer(workers, "workers", least=0)
        sizes = {"validation": validation_size, "test": test_size}
        self.validation, self.test = (
            scenes.held_out(split, integer(size, f"{split}_size"), seed)
            for split, size in sizes.items()
        )

    def train_dataloader(self) -> DataLoader:
        stream = _Stream(self.scenes, self.batch_size, self.seed)
        numbers = _Numbers(self.batches, self._place)
        return _LateLoader(stream, None, sampler=numbers, num_workers=self.workers)

    def val_dataloader(self) -> DataLoader:
        return self._share_of(self.validation)

    def test_dataloader(self) -> DataLoader:
        return self._share_of(self.test)

    def _place(self) -> tuple[int, int, int, int]:
        """Return the epoch, the batches done in it, this rank and the number of ranks."""
        if (trainer := self.trainer) is None:
            return 0, 0, 0, 1
        done = trainer.fit_loop.epoch_loop.batch_progress.current.ready
        return trainer.current_epoch, done, trainer.global_rank, trainer.world_size

    def _share_of(self, whole: Batch) -> DataLoader:
        """Give each scene to one rank, and all ranks the same number of batches."""
        _, _, rank, ranks = self._place()
        if isinstance(whole, list):
            own = whole[rank : max(len(whole) - len(whole) % ranks, rank + 1) : ranks] or whole[:1]
            return DataLoader(own, None, sampler=_Numbers(len(own)))
        # Without gradients, larger batches fit and run faster.
        size = 4 * self.batch_size * ranks
        starts = range(0, len(whole.data), size)
        parts = [whole.take(slice(start + rank, start + size, ranks)) for start in starts]
        return DataLoader(parts, None, sampler=_Numbers(len(parts)))  # type: ignore[arg-type]


class _Stream(Dataset):
    def __init__(self, scenes: Scenes, size: int, seed: int) -> None:
        self.scenes, self.size, self.seed = scenes, size, seed

    def __getitem__(self, number: int) -> Batch:
        return self.scenes.training_batch(number, self.size, self.seed)


class _LateLoader(DataLoader):
    """Starts its workers when the first batch is wanted.

    Lightning makes the iterator before it has restored its place in a resumed run, and workers
    would start on the batches of the wrong epoch.
    """

    def __iter__(self) -> Any:
        yield from super().__iter__()


class _Numbers(DistributedSampler):
    """This rank's batch numbers. Its base class tells Lightning not to divide them again."""

    def __init__(
        self, batches: int, place: Callable[[], tuple[int, int, int, int]] | None = None
    ) -> None:
        self.batches, self.place = batches, place

    def __len__(self) -> int:
        return self.batches

    def __iter__(self) -> Iterator[int]:
        epoch, done, rank, ranks = self.place() if self.place else (0, 0, 0, 1)
        for batch in range(epoch * self.batches + done, (epoch + 1) * self.batches):
            yield batch * ranks + rank
