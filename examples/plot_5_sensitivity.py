"""
Statistics, sensitivities and gradients
=======================================

Once the surrogate is fitted, answers cost no more runs. The Ishigami function has mean 3.5,
variance 13.845 and first-order indices 0.314, 0.442 and 0.
"""

from sklearn_cas4dl import CAS4DLRegressor, make_pool, uq
from sklearn_cas4dl.plotting import SobolDisplay
from sklearn_cas4dl.problems import ISHIGAMI_BOUNDS, ishigami

pool = make_pool(ISHIGAMI_BOUNDS, random_state=0)
model = CAS4DLRegressor(oracle=ishigami, n_samples=300, target_error=1e-4, random_state=0).fit(pool)
print(f"Stopped by {model.stop_reason_} after {model.n_oracle_calls_} runs")

# %%
# ``low`` and ``high`` allow for the surrogate's error, and ``sampling_std`` for the pool's size.
estimates = {
    "Mean": uq.mean(model, pool),
    "Variance": uq.variance(model, pool),
    "95% quantile": uq.quantile(model, pool, 0.95),
    "P(y > 10)": uq.exceedance_probability(model, pool, 10),
}
for name, e in estimates.items():
    print(f"{name}: {e.value:.4f} in [{e.low:.4f}, {e.high:.4f}], sampling {e.sampling_std:.4f}")
print("Gradient at the first point:", uq.gradient(model, pool[:1])[0])

# %%
# The third input matters only through its interaction with the first.
# By default the sample grows until the indices are good to 0.01. A larger one gives more digits.
indices = uq.sobol_indices(model, pool, random_state=0, n_points=2**16)
print("First-order indices:", indices.first_order.round(3))
SobolDisplay(indices).plot()
