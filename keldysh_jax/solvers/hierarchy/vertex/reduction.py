"""The resolvent between many kets and many bras, at all real frequencies, from a small basis.

With the orthonormal basis V and H = V†AV, R(z) ≈ V (−iz − H)⁻¹ V†. The basis holds solutions for
kets and conjugate solutions for bras, so the error of ⟨bra|R|ket⟩ is the product of two small ones.

    in each of a few ranges of z, find the source with the largest residual, and solve for it
    that gives its true error: add the solution to the basis, unless the error is small enough
    stop when nothing has been added

The solves run on the device. The basis grows, so it is kept in NumPy.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Complex, Float
from scipy import sparse

from keldysh_jax.solvers.hierarchy.liouville.resolvent import Operator, product, solve
from keldysh_jax.solvers.hierarchy.vertex.operators import BRA, KET, SIDES, Vectors

MOST_VECTORS = 600

_RANGES, _CANDIDATES = 8, 12  # of z in each round, and the values of z that are tried in each
_FEW, MANY = 4, 48  # sources that are tried at a candidate z, and at the one that is chosen
_SKETCH = 48  # random sums of a vector's entries, which give its norm to about a tenth
_SOLVE_TOLERANCE = 0.03  # of the residual; a later round mends what is left
_DEPENDENT = 1e-8  # a vector with a smaller share outside the basis adds nothing to it


def near(
    poles: Complex[np.ndarray, " pole"], shape: tuple[int, ...], rng: np.random.Generator
) -> Float[np.ndarray, "..."]:
    """Real frequencies, drawn from Lorentzians around the poles."""
    drawn = rng.choice(poles, shape)
    return drawn.real + drawn.imag * rng.standard_cauchy(shape)


class Reduced(NamedTuple):
    """R(z) = Σ |vector⟩⟨vector|/(−iz − rate). Each pair has one entry for kets, one for bras."""

    rates: Complex[np.ndarray, " pole"]
    amplitudes: tuple[Complex[np.ndarray, "_source pole"], ...]
    vectors: tuple[Complex[np.ndarray, "pole pole"], ...]  # in the basis V, and in its conjugate

    def solutions(
        self, side: int, z: Float[np.ndarray, " z"], mixtures: Complex[np.ndarray, "z k source"]
    ) -> Complex[np.ndarray, "z k pole"]:
        return mixtures @ self.amplitudes[side] / (-1j * z[:, None, None] - self.rates)


class Task(Protocol):
    """What the reduced resolvent must get right."""

    generators: tuple[Operator, Operator]
    sources: tuple[Vectors, Vectors]
    poles: Complex[np.ndarray, " _"]  # near which it may have structure

    def mixtures(
        self, side: int, z: Float[np.ndarray, " z"], count: int, rng: np.random.Generator
    ) -> Complex[np.ndarray, "z _ _source"]:
        """The weights of about `count` combinations of the sources that occur at each z."""

    def errors(
        self,
        side: int,
        z: Float[np.ndarray, " z"],
        solutions: Vectors,
        corrections: Vectors,
        rng: np.random.Generator,
    ) -> Float[np.ndarray, " z"]:
        """How much each correction matters, as a relative error."""


def _images(A: Operator, vectors: Vectors) -> Vectors:
    return np.stack([product(A, x) for x in vectors])


def _of_side(side: int, x: np.ndarray) -> np.ndarray:
    return x.conj() if side == BRA else x


class Basis:
    """V, the small matrices, and sketches from which any residual's norm follows cheaply."""

    def __init__(self, task: Task, rng: np.random.Generator) -> None:
        self._task, size = task, task.sources[KET].shape[1]
        self._storage = np.empty((MOST_VECTORS, size), complex)  # takes memory only as it fills
        self._H = np.zeros((0, 0), complex)
        self._projected = [np.zeros((len(x), 0), complex) for x in task.sources]
        places = np.arange(size), rng.integers(_SKETCH, size=size)
        self._sketch = sparse.csr_array((rng.choice([-1.0, 1.0], size), places), (size, _SKETCH))
        self._of_sources = [x @ self._sketch for x in task.sources]
        self._of_basis = np.zeros((0, _SKETCH), complex)
        self._of_images = [self._of_basis] * 2

    @property
    def vectors(self) -> Vectors:
        return self._storage[: len(self._H)]

    def combined(self, side: int, weights: Complex[np.ndarray, "k vector"]) -> Vectors:
        """Kets from their coordinates in V, or bras from theirs in its conjugate."""
        return _of_side(side, _of_side(side, weights) @ self.vectors)

    def _orthonormalised(self, new: Vectors) -> Vectors:
        """What is new in them. The second pass removes the rounding errors of the first."""
        lengths = np.linalg.norm(new, axis=1)
        new = new[lengths > 0] / lengths[lengths > 0, None]
        for _ in range(2):
            new = new - (new.conj() @ self.vectors.T).conj() @ self.vectors
            weights, directions = np.linalg.eigh(new @ new.conj().T)
            kept = weights > max(_DEPENDENT**2, 1e-14 * weights.max(initial=0))
            new = (directions[:, kept] / np.sqrt(weights[kept])).conj().T @ new
        return new[: MOST_VECTORS - len(self._H)]

    def extend(self, new: Vectors) -> bool:
        """Whether the basis has grown."""
        new, old = self._orthonormalised(new), len(self._H)
        if not len(new):
            return False
        self._storage[old : old + len(new)] = new
        self._H = np.pad(self._H, (0, len(new)))
        images = [_images(self._task.generators[side], _of_side(side, new)) for side in SIDES]
        self._H[:, old:] = (self.vectors @ images[KET].conj().T).conj()
        self._H[old:] = images[BRA] @ self.vectors.T
        self._of_basis = np.r_[self._of_basis, new @ self._sketch]
        for side, sources in zip(SIDES, self._task.sources, strict=True):
            overlaps = sources @ _of_side(1 - side, new).T
            self._projected[side] = np.c_[self._projected[side], overlaps]
            self._of_images[side] = np.r_[self._of_images[side], images[side] @ self._sketch]
        return True

    def reduced(self) -> Reduced:
        rates, vectors = np.linalg.eig(self._H)
        inverse = np.linalg.inv(vectors)
        amplitudes = self._projected[KET] @ inverse.T, self._projected[BRA] @ vectors
        return Reduced(rates, amplitudes, (vectors.T, inverse))

    def residual_norms(
        self,
        model: Reduced,
        side: int,
        z: Float[np.ndarray, " z"],
        mixtures: Complex[np.ndarray, "z k source"],
    ) -> Float[np.ndarray, "z k"]:
        """|source + (iz + A) x| of the reduced solutions x."""
        x, vectors = model.solutions(side, z, mixtures), model.vectors[side]
        residuals = mixtures @ self._of_sources[side] + x @ (vectors @ self._of_images[side])
        residuals += 1j * z[:, None, None] * (x @ (vectors @ _of_side(side, self._of_basis)))
        return np.linalg.norm(residuals, axis=-1)


def _worst_sources(
    task: Task, basis: Basis, model: Reduced, side: int, rng: np.random.Generator
) -> tuple[Float[np.ndarray, " z"], Complex[np.ndarray, "z source"]]:
    """For each range, the z and the mixture with the largest residual.

    A pole that is close to the axis may be an artefact, so its own frequency is always tried.
    """
    poles, third = 1j * model.rates, _RANGES * _CANDIDATES // 3
    sharpest = poles.real[np.argsort(-np.abs(poles.real / poles.imag))][: third // 2]
    drawn = near(task.poles, (third,), rng), near(poles, (2 * third - len(sharpest) - 1,), rng)
    z = np.sort(np.concatenate([[0.0], sharpest, *drawn]))
    norms = basis.residual_norms(model, side, z, task.mixtures(side, z, _FEW, rng)).max(1)
    z = z[norms.reshape(_RANGES, -1).argmax(1) + np.arange(0, len(z), _CANDIDATES)]
    mixtures = task.mixtures(side, z, MANY, rng)
    worst = basis.residual_norms(model, side, z, mixtures).argmax(1)
    return z, mixtures[np.arange(len(z)), worst]


def _corrections(
    task: Task, basis: Basis, model: Reduced, side: int, rng: np.random.Generator
) -> tuple[Vectors, Float[np.ndarray, " z"]]:
    """What the reduced solutions lack where they are worst, and how much that matters."""
    A, (z, mixtures) = task.generators[side], _worst_sources(task, basis, model, side, rng)
    coordinates = model.solutions(side, z, mixtures[:, None])[:, 0] @ model.vectors[side]
    x = basis.combined(side, coordinates)
    residuals = mixtures @ task.sources[side] + 1j * z[:, None] * x + _images(A, x)
    tolerance = np.asarray(_SOLVE_TOLERANCE)
    solves = [
        solve(A, np.asarray(at, complex), residual, tolerance, False)
        for at, residual in zip(z, residuals, strict=True)
    ]
    corrections, left_over = (np.stack(x) for x in zip(*solves, strict=True))
    errors = task.errors(side, z, x + corrections, corrections, rng)
    return corrections, np.where(left_over <= 2 * _SOLVE_TOLERANCE, errors, np.inf)


def reduce(task: Task, start: Vectors, tolerance: float) -> tuple[Reduced, Basis, float]:
    """The reduced resolvent, its basis, and the largest error that the last round has found.

    That error is infinite if a solve has failed.
    """
    rng = np.random.default_rng(0)
    basis = Basis(task, rng)
    basis.extend(start)
    while True:
        model = basis.reduced()
        found = [_corrections(task, basis, model, side, rng) for side in SIDES]
        error = float(np.max([errors for _, errors in found]))
        new = [_of_side(side, x[errors > tolerance]) for side, (x, errors) in enumerate(found)]
        if not tolerance < error < np.inf or not basis.extend(np.concatenate(new)):
            return model, basis, np.nan_to_num(error, nan=np.inf, posinf=np.inf)
