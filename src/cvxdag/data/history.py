"""All the rows of a dataset at once, each with its place in time."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.memory import require_memory
from cvxdag.data.blocks import Block


@dataclass(frozen=True, eq=False)
class History(Block):
    """A block that starts at a dataset's first row, and so knows each row's recording and time."""

    @classmethod
    def of(cls, blocks: Iterable[Block], most: int | None = None) -> "History":
        """Gather all the rows, or the first `most`."""
        parts, rows = [], 0
        for block in blocks:
            parts.append(block if most is None else block[: most - rows])
            rows += len(parts[-1])
            size = 32 * rows * block.values.shape[1]
            if size > 2**27:
                require_memory(size, "Fitting levels, cycles or shifts", "Use fewer rows.")
            if rows == most:
                break
        whole = Block.joined(parts)
        return cls(whole.values, whole.steps)

    def with_values(self, values: Floats) -> "History":
        """Return other values at the same times."""
        return replace(self, values=values)

    @cached_property
    def recording(self) -> Ints:
        """Each row's recording, from 0."""
        return np.cumsum(np.append(False, np.isinf(self.steps[1:])), dtype=np.int64)

    @cached_property
    def starts(self) -> Ints:
        """The first row of each recording."""
        return np.flatnonzero(np.diff(self.recording, prepend=-1))

    @cached_property
    def step(self) -> Floats:
        """Each row's step from 0, with the recordings laid end to end."""
        return np.cumsum(np.append(0.0, np.where(np.isinf(self.steps), 1.0, self.steps)[1:]))

    @cached_property
    def time(self) -> Floats:
        """Each row's step from the start of its recording."""
        return self.step - self.step[self.starts][self.recording]

    def means(self, values: Floats) -> Floats:
        """Return each recording's mean (R, K) of some columns (n, K), leaving out NaN."""
        known = ~np.isnan(values)
        counts = np.add.reduceat(known, self.starts, dtype=np.int64)
        return np.add.reduceat(np.where(known, values, 0.0), self.starts) / np.maximum(counts, 1)
