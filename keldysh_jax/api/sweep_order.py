"""In which order a sweep solves its points, and which of them are mirror images of others."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from keldysh_jax.api.mirrors import Image
from keldysh_jax.models.description import plain_numbers
from keldysh_jax.models.model import Model


class Task(NamedTuple):
    """A point to solve, by its place in the flattened grid."""

    point: int
    images: dict[int, Image]  # the points that follow from it


def _snake(index: tuple[int, ...]) -> list[int]:
    """A key that sorts the points of a box so that each is next to the one before."""
    return [k * (-1) ** sum(index[:axis]) for axis, k in enumerate(index)]


def tasks(
    models: Sequence[Model],
    shape: tuple[int, ...],
    images: Callable[[Model], Iterable[Image]],
) -> list[Task]:
    """The first point of each set of mirror images, in the order in which to solve them."""
    unit = max(abs(value) for x in models for value in plain_numbers(x).values()) or 1.0

    def key(model: Model) -> tuple[int, ...]:
        """Equal for models that differ by rounding."""
        return tuple(round(1e12 * value / unit) for value in plain_numbers(model).values())

    point_of = {key(model): k for k, model in enumerate(models)}
    found, covered = [], set()
    for point, model in enumerate(models):
        if point in covered:
            continue
        covered.add(point)
        task = Task(point, {})
        for image in images(model):
            other = point_of.get(key(image.model), point)
            if other not in covered:
                covered.add(other)
                task.images[other] = image._replace(model=models[other])
        found.append(task)
    return sorted(found, key=lambda x: _snake(tuple(map(int, np.unravel_index(x.point, shape)))))
