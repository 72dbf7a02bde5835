"""A kind of member that fits one steep step. A test copies this file into committee/members."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sklearn_cas4dl.committee._member import Member
from sklearn_cas4dl.committee._model import Model
from sklearn_cas4dl.gp import FeaturePosterior, Trained, left_out_by_leverage
from sklearn_cas4dl.storage import Record, floats, number
from sklearn_cas4dl.surrogate import Chain, Layer


@dataclass(frozen=True)
class Toy(Model):
    X: np.ndarray | None = None
    coefficients: np.ndarray | None = None
    noise: float = 1.0

    cost = 0.1

    @classmethod
    def propose(cls, task):
        return [Member("toy", cls(), task.views.main)]

    @classmethod
    def records(cls):
        fields = dict(X=floats(None, None), coefficients=floats(2, 1), noise=number)
        return [Record("member.toy", cls, fields)]

    def fit(self, data, effort):
        basis = features(data.X.shape[1])(data.X)
        coefficients = np.linalg.lstsq(basis, data.Y)[0]
        residuals = data.Y - basis @ coefficients
        new = Toy(data.X, coefficients, float(np.mean(residuals**2)) + 1e-20)
        variances = new.posterior.variance(data.X)[:, None]
        return Trained(new, *left_out_by_leverage(residuals, variances, new.noise))

    @cached_property
    def piece(self):
        return Chain([features(self.X.shape[1]), Layer(self.coefficients, np.zeros(1))])

    @cached_property
    def posterior(self):
        ones = np.ones(len(self.X))
        return FeaturePosterior.given(features(self.X.shape[1]), self.X, ones, self.noise)


def features(n_inputs):
    """A steep step across the sum of the inputs, and a constant."""
    return Layer(np.full((n_inputs, 2), [20.0, 0.0]), np.array([0.0, 1.0]), "tanh")
