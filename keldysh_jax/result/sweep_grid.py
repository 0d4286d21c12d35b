"""The points of a sweep. A point is a place in the flattened grid, whose last axis is fastest."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Inexact


@dataclass(frozen=True)
class SweepGrid:
    axes: tuple[tuple[str, tuple[float, ...]], ...]  # each parameter with its values
    failures: tuple[tuple[int, str], ...] = ()  # each point that has no layer, with the reason
    as_layers: bool = False  # whether a dataset has the axis "layer" all the same

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for _, values in self.axes)

    @property
    def solved_points(self) -> list[int]:
        """The point of each layer."""
        return sorted(set(range(math.prod(self.shape))) - set(dict(self.failures)))

    def values_at(self, point: int) -> dict[str, float]:
        index = np.unravel_index(point, self.shape)
        return {name: values[k] for (name, values), k in zip(self.axes, index, strict=True)}

    def label(self, point: int) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in self.values_at(point).items())

    def spread(self, values: np.ndarray) -> Inexact[np.ndarray, "..."]:
        """[layer, ...] → [*shape, ...], with NaN at the points that failed."""
        whole = np.full((math.prod(self.shape), *values.shape[1:]), np.nan, (1.0 * values).dtype)
        whole[self.solved_points] = values
        return whole.reshape(*self.shape, *values.shape[1:])

    def verdict(self) -> str | None:
        """What to say if points have failed."""
        if not self.failures:
            return None
        point, reason = self.failures[0]
        count = f"{len(self.failures)} of {math.prod(self.shape)} points failed"
        return f"{count}; at {self.label(point)}, {reason}"
