"""FiPy: the steady plume of a decaying pollutant in a shallow bay, on 24 x 24 cells of 50 m."""

import fipy
import numpy as np

from .laws import log_uniform, uniform

INPUTS = {
    "release_g_s": log_uniform(10, 100),
    "source_x_m": uniform(150, 450),
    "source_y_m": uniform(350, 850),
    "current_m_s": log_uniform(0.05, 0.3),
    "heading_deg": uniform(-35, 35),
    "diffusivity_m2_s": log_uniform(1, 8),
    "decay_per_s": log_uniform(2e-5, 5e-4),
}
SHAPE = (24, 24)
OUTPUTS = [f"mg_L_{row}_{column}" for row, column in np.ndindex(SHAPE)]
POOL_SIZE = 1024
CELLS, CELL_M, DEPTH_M, SOURCE_RADIUS_M = 48, 25.0, 5.0, 40.0  # solved on a grid twice as fine

MESH = fipy.Grid2D(dx=CELL_M, dy=CELL_M, nx=CELLS, ny=CELLS)


def simulate(x):
    release, source_x, source_y, speed, heading, diffusivity, decay = x
    east, north = MESH.cellCenters.value
    squared_distance = (east - source_x) ** 2 + (north - source_y) ** 2
    bell = np.exp(-squared_distance / (2 * SOURCE_RADIUS_M**2)) / (2 * np.pi * SOURCE_RADIUS_M**2)
    current = speed * np.array([[np.cos(np.radians(heading))], [np.sin(np.radians(heading))]])
    # Clean water flows in, and what flows out is a loss to the cells at the edge.
    outflow = (current * MESH.faceNormals).sum(0).clip(min=0) * MESH.exteriorFaces.value
    loss = decay + np.bincount(np.asarray(MESH.faceCellIDs[0]), outflow, CELLS**2) / CELL_M
    velocity = fipy.FaceVariable(MESH, rank=1, value=current * np.ones(MESH.numberOfFaces))
    carried = fipy.ExponentialConvectionTerm(velocity)
    lost = fipy.ImplicitSourceTerm(fipy.CellVariable(MESH, value=loss))
    released = fipy.CellVariable(MESH, value=release / DEPTH_M * bell)
    concentration = fipy.CellVariable(MESH, value=0.0)
    equation = carried + lost == fipy.DiffusionTerm(float(diffusivity)) + released
    equation.solve(concentration, solver=fipy.LinearLUSolver(tolerance=1e-12))
    fine = concentration.value.clip(min=0).reshape(SHAPE[0], 2, SHAPE[1], 2)
    return fine.mean((1, 3)).ravel()
