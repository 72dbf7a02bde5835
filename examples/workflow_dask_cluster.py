"""
Runs on a Dask cluster
======================

Any Dask cluster can take the place of the local one. This needs the ``dask`` extra.
"""

import numpy as np
from distributed import Client, LocalCluster

from sklearn_cas4dl import CAS4DLRegressor, PointwiseOracle, make_pool


def simulate(x):
    return np.exp(-x[0]) * np.cos(3 * x[1])


if __name__ == "__main__":
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client:
        oracle = PointwiseOracle(simulate, executor=client.get_executor(pure=False), retries=1)
        model = CAS4DLRegressor(oracle=oracle, n_samples=[16, 32], random_state=0)
        model.fit(make_pool([(0, 1), (0, 1)], random_state=0))
    print(f"{len(model.y_)} runs; estimated error {model.history_[-1]['error_estimate']:.1e}")
