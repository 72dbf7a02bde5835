"""Real simulators, a module each. The solvers are other people's; the set-ups are this project's.

A module has ``INPUTS`` (each input's name and law), ``OUTPUTS`` (names) and ``simulate(x)``, which
takes one point as a sequence of numbers in physical units. A failed run gives NaN. Some also have
``GRID``, where a curve's outputs lie; ``SHAPE``, that of a field whose outputs are flat;
``simulate_cheaply(x)``, a simpler model; or ``simulate_with_gradients(x)``, which also returns an
(outputs, inputs) Jacobian. Solvers keep state between runs, so run them in processes, not threads.
"""

SCALARS = (
    *("ignition", "collapse", "heatpump", "powerflow", "mie", "epidemic"),
    *("opamp", "solar", "board", "antibody", "blowout"),
)
CURVES = ("battery", "hymod", "oscillator", "water", "pushover", "antenna", "plume")
SEEN = SCALARS + CURVES
# Kept out of every design decision, to show how the defaults carry over.
UNSEEN = ("building", "lowpass", "footing", "arch")
NAMES = SEEN + UNSEEN
# These have over 50 inputs, and test the error bars alone.
MANY_INPUTS = ("long_truss", "fine_board")
