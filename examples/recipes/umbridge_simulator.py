import umbridge

from sklearn_cas4dl import PointwiseOracle


def umbridge_oracle(url, name, n_jobs=None):
    """For a model with one input vector and one output vector."""
    model = umbridge.HTTPModel(url, name)

    def simulate(x):
        return model([[float(value) for value in x]])[0]

    return PointwiseOracle(simulate, n_jobs=n_jobs)
