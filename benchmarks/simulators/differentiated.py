"""What the simulators that CasADi differentiates have in common."""

import casadi as ca


def solvers(x, y, adjoint=False):
    """Return ``simulate`` and ``simulate_with_gradients`` for the expression ``y`` of ``x``."""
    if adjoint:
        jacobian = ca.jtimes(y, x, ca.DM.eye(y.numel()), True).T
    else:
        jacobian = ca.jtimes(y, x, ca.DM.eye(x.numel()))
    solve = ca.Function("solve", [x], [y, jacobian])

    def simulate_with_gradients(point):
        values, gradients = solve(point)
        return values.full().ravel(), gradients.full()

    def simulate(point):
        return simulate_with_gradients(point)[0]

    return simulate, simulate_with_gradients
