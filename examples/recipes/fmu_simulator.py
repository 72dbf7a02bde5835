from functools import partial

import fmpy

from sklearn_cas4dl import PointwiseOracle


def final_values(path, outputs, stop_time, x):
    result = fmpy.simulate_fmu(path, start_values=dict(x), output=outputs, stop_time=stop_time)
    return {name: result[name][-1] for name in outputs}


def fmu_oracle(path, outputs, stop_time, n_jobs=None):
    """The pool's columns are named after the unit's parameters or inputs."""
    return PointwiseOracle(partial(final_values, str(path), outputs, stop_time), n_jobs=n_jobs)
