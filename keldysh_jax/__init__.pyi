# The public names. Editors and type checkers read this file, and so does `__init__.py`.

from keldysh_jax import plot as plot
from keldysh_jax.api.files import load as load
from keldysh_jax.api.files import save as save
from keldysh_jax.api.fit.fit import Fit as Fit
from keldysh_jax.api.fit.fit import fit as fit
from keldysh_jax.api.kondo import kondo_temperature as kondo_temperature
from keldysh_jax.api.public import flow as flow
from keldysh_jax.api.public import hartree as hartree
from keldysh_jax.api.public import heom as heom
from keldysh_jax.api.public import parquet as parquet
from keldysh_jax.api.public import pt2 as pt2
from keldysh_jax.api.solution import Run as Run
from keldysh_jax.api.solution import Solution as Solution
from keldysh_jax.api.sweep import sweep as sweep
from keldysh_jax.cli.runtime import configure as configure
from keldysh_jax.errors import ConvergenceError as ConvergenceError
from keldysh_jax.errors import InputError as InputError
from keldysh_jax.errors import ResolutionWarning as ResolutionWarning
from keldysh_jax.errors import ValidityWarning as ValidityWarning
from keldysh_jax.green.self_energy import SelfEnergy as SelfEnergy
from keldysh_jax.models.anderson import Anderson as Anderson
from keldysh_jax.models.baths.analytic import Band as Band
from keldysh_jax.models.baths.analytic import FlatBand as FlatBand
from keldysh_jax.models.baths.analytic import Lorentzian as Lorentzian
from keldysh_jax.models.baths.analytic import Semicircle as Semicircle
from keldysh_jax.models.baths.bath import Bath as Bath
from keldysh_jax.models.baths.table import TabulatedBath as TabulatedBath
from keldysh_jax.models.impurity import Impurity as Impurity
from keldysh_jax.models.interactions import DensityDensity as DensityDensity
from keldysh_jax.models.interactions import Kanamori as Kanamori
from keldysh_jax.models.leads import Lead as Lead
from keldysh_jax.models.regulators import DeltaFlow as DeltaFlow
from keldysh_jax.models.regulators import FrequencyFlow as FrequencyFlow
from keldysh_jax.models.regulators import InteractionFlow as InteractionFlow
from keldysh_jax.models.regulators import Regulator as Regulator
from keldysh_jax.models.regulators import TemperatureFlow as TemperatureFlow
from keldysh_jax.numerics.grid import Grid as Grid
from keldysh_jax.result.verdicts import Check as Check
from keldysh_jax.solvers.diagrammatic.vertex.algebra import bubble as bubble
from keldysh_jax.solvers.diagrammatic.vertex.algebra import loop as loop
from keldysh_jax.solvers.diagrammatic.vertex.given import GivenState as GivenState
from keldysh_jax.solvers.diagrammatic.vertex.given import GivenVertex as GivenVertex
from keldysh_jax.solvers.diagrammatic.vertex.vertex import Vertex as Vertex
from keldysh_jax.views.columns import write_columns as write_columns

__version__: str
