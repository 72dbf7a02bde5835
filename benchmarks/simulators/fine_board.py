"""scikit-fem: the circuit board of `board` with 8 x 8 patches of copper, which makes 78 inputs."""

from . import board

PATCHES = board.patches_of(8)
INPUTS = {f"k_patch{i}_W_mK": board.COPPER for i in range(len(PATCHES))} | board.CHIPS_AND_COOLING
OUTPUTS = board.OUTPUTS
POOL_SIZE = 1024


def simulate(x):
    return board.simulate_with_gradients(x, PATCHES)[0]
