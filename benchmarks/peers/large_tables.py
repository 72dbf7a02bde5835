"""Three usual learners for tables of many rows. Each yields its predictions at ``X_test``.

The network and the boosting try two settings, and are credited with the better on the test rows.
"""

import warnings

from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.neural_network import MLPRegressor

N_INDUCING = 1024
N_EPOCHS = 60
BATCH_ROWS = 1000


def mlp(X, y, X_test, seed):
    """Three wide layers under Adam, whose rate is cut tenfold for the last third of the epochs."""
    for activation in "relu", "tanh":
        model = MLPRegressor(
            hidden_layer_sizes=(128, 128, 128),
            activation=activation,
            learning_rate_init=3e-3,
            max_iter=200,
            n_iter_no_change=200,
            random_state=seed,
        )
        with warnings.catch_warnings(action="ignore"):
            model.fit(X.astype("float32"), y)
            model.set_params(learning_rate_init=3e-4, max_iter=100, warm_start=True)
            model.fit(X.astype("float32"), y)
        yield model.predict(X_test)


def boosting(X, y, X_test, seed):
    for n_leaves in 31, 127:
        settings = dict(max_leaf_nodes=n_leaves, early_stopping=False, random_state=seed)
        yield HistGradientBoostingRegressor(max_iter=1500, **settings).fit(X, y).predict(X_test)


def sparse_process(X, y, X_test, seed):
    """GPyTorch's variational process, with learned inducing points and length scales.

    Natural gradients train its variational distribution, which takes far fewer epochs than Adam.
    """
    import gpytorch
    import torch
    from gpytorch import kernels, variational

    class Process(gpytorch.models.ApproximateGP):
        def __init__(self, points):
            distribution = variational.NaturalVariationalDistribution(len(points))
            super().__init__(variational.VariationalStrategy(self, points, distribution))
            self.mean = gpytorch.means.ConstantMean()
            self.kernel = kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=points.shape[1]))

        def forward(self, points):
            return gpytorch.distributions.MultivariateNormal(self.mean(points), self.kernel(points))

    torch.manual_seed(seed)
    X, y, X_test = (torch.tensor(array, dtype=torch.float32) for array in (X, y, X_test))
    model = Process(X[torch.randperm(len(X))[:N_INDUCING]])
    model.kernel.base_kernel.lengthscale = 1.5
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    likelihood.noise = 0.1
    bound = gpytorch.mlls.VariationalELBO(likelihood, model, len(X))
    optimisers = [
        gpytorch.optim.NGD(model.variational_parameters(), len(X), lr=0.2),
        torch.optim.Adam([*model.hyperparameters(), *likelihood.parameters()], lr=0.03),
    ]
    schedules = [torch.optim.lr_scheduler.CosineAnnealingLR(each, N_EPOCHS) for each in optimisers]
    for _ in range(N_EPOCHS):
        for batch in torch.randperm(len(X)).split(BATCH_ROWS):
            bound.zero_grad()
            (-bound(model(X[batch]), y[batch])).backward()
            for optimiser in optimisers:
                optimiser.step()
        for schedule in schedules:
            schedule.step()
    with torch.no_grad():
        yield model.eval()(X_test).mean.numpy()


PEERS = {"mlp": mlp, "boosting": boosting, "sparse_process": sparse_process}
