"""Real simulators, a module each. The solvers are other people's; the set-ups are this project's.

A module has ``INPUTS`` (each input's name and law), ``OUTPUTS`` (names) and ``simulate(x)``, which
takes one point as a sequence of numbers in physical units. A failed run gives NaN. Some also have
``GRID``, where a curve's outputs lie; ``SHAPE``, that of a field whose outputs are flat; or
``simulate_with_gradients(x)``, which also returns an (outputs, inputs) Jacobian. Solvers keep state
between runs, so run them in processes, not threads.
"""

SCALARS = (
    *("ignition", "collapse", "heatpump", "powerflow", "mie", "epidemic"),
    *("opamp", "solar", "board", "antibody", "blowout"),
)
CURVES = ("battery", "hymod", "oscillator", "water", "pushover", "antenna", "plume")
TUNED_ON = SCALARS + CURVES
# No default was chosen by its results on these, though several learners have been measured on them.
NOT_TUNED_ON = ("building", "lowpass", "footing", "arch")
NAMES = NOT_TUNED_ON + TUNED_ON
# These serve the benchmark of gradients alone.
WITH_GRADIENTS = ("wing", "reactor")
# These have over 50 inputs, and test the error bars alone.
MANY_INPUTS = ("long_truss", "fine_board")
