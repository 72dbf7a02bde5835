"""A lattice of horseshoe vortices on a swept, twisted wing, in torch for its gradients.

There is one vortex a strip, with the flow made tangent at three quarters of the chord.
"""

import numpy as np
import torch

from .laws import uniform

N_STATIONS, N_STRIPS = 12, 22
INPUTS = {
    **{f"twist{i}_deg": uniform(-4, 4) for i in range(N_STATIONS)},
    **{f"chord{i}_m": uniform(0.7, 2.0) for i in range(N_STATIONS)},
    **{f"sweep{i}_deg": uniform(0, 35) for i in range(N_STATIONS - 1)},
    "half_span_m": uniform(4, 9),
    "incidence_deg": uniform(1, 7),
}
OUTPUTS = ["lift_coefficient", "induced_drag_coefficient"]
POOL_SIZE = 1024

EDGES, STATIONS = np.linspace(0, 1, N_STRIPS + 1), np.linspace(0, 1, N_STATIONS)
AT_EDGES = torch.tensor(np.array([np.interp(EDGES, STATIONS, u) for u in np.eye(N_STATIONS)]).T)


def middles(values):
    return (values[1:] + values[:-1]) / 2


def upwash(x, y, corner_x, corner_y):
    """At each point, from a unit horseshoe between each two corners, all in one plane."""
    dx, dy = x[:, None] - corner_x, y[:, None] - corner_y
    distance = torch.hypot(dx, dy)
    trailing = (1 + dx / distance) / dy
    along = corner_x.diff() * (dx / distance).diff() + corner_y.diff() * (dy / distance).diff()
    cross = dx[:, :-1] * dy[:, 1:] - dy[:, :-1] * dx[:, 1:]
    # A point in line with a bound vortex feels nothing of it.
    bound = -along * cross / (cross**2 + 1e-14)
    return (bound + trailing.diff()) / (4 * torch.pi)


def coefficients(inputs):
    twist, chord, sweep, (span, incidence) = inputs.split([N_STATIONS] * 2 + [N_STATIONS - 1, 2])
    offsets = (torch.tan(sweep.deg2rad()) * span / (N_STATIONS - 1)).cumsum(0)
    x, y = AT_EDGES[:, 1:] @ offsets, span * torch.tensor(EDGES)
    chords, angles = middles(AT_EDGES @ chord), (incidence + middles(AT_EDGES @ twist)).deg2rad()
    points = middles(x) + chords / 2, middles(y)
    influence = upwash(*points, x, y) - upwash(*points, x, -y)  # the other half runs backwards
    circulation = torch.linalg.solve(influence, -angles.sin())
    far_behind = (1 / (middles(y)[:, None] - y) - 1 / (middles(y)[:, None] + y)).diff()
    downwash = -far_behind @ circulation / (2 * torch.pi)
    return torch.stack([2 * circulation.sum(), circulation @ downwash]) / chords.sum()


def simulate_with_gradients(x):
    inputs = torch.tensor(x, dtype=torch.float64, requires_grad=True)
    y = coefficients(inputs)
    dy = [torch.autograd.grad(output, inputs, retain_graph=True)[0] for output in y]
    return y.detach().numpy(), torch.stack(dy).numpy()


def simulate(x):
    return coefficients(torch.tensor(x, dtype=torch.float64)).numpy()
