"""CasADi: the cantilever of `truss` with ten bays, which makes 62 inputs."""

from . import truss
from .differentiated import solvers

N_BAYS = 10
INPUTS = truss.inputs_of(N_BAYS)
OUTPUTS = truss.OUTPUTS
POOL_SIZE = 1024

simulate = solvers(*truss.inputs_and_outputs(N_BAYS), adjoint=True)[0]
