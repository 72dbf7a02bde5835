"""
Pipelines and cross-validation
==============================

Without an oracle, ``y`` is a table of answers that the study reads only where it chooses. Any data
set can then show what a budget would buy, with scikit-learn's usual tools.
"""

import matplotlib.pyplot as plt
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_cas4dl import CAS4DLRegressor, DNNRegressor, make_pool
from sklearn_cas4dl.metrics import make_error_scorer
from sklearn_cas4dl.problems import PISTON_BOUNDS, piston

X = make_pool(PISTON_BOUNDS, 1024, random_state=0)
y = piston(X)

# %%
# A transformer belongs inside the study, where an oracle would still get physical units. One small
# network keeps this search quick; the default learner is more accurate.
learner = make_pipeline(StandardScaler(), DNNRegressor((16, 16), max_iter=40))
study = CAS4DLRegressor(learner, verbose=False, random_state=0)
budgets = [25, 50, 100]
search = GridSearchCV(study, {"n_samples": budgets}, scoring=make_error_scorer(), cv=3).fit(X, y)

errors = -search.cv_results_["mean_test_score"]
plt.figure(figsize=(5, 3.6), layout="constrained")
plt.errorbar(budgets, errors, search.cv_results_["std_test_score"], marker="o")
plt.gca().set(xlabel="Runs", ylabel="Cross-validated relative L2 error", yscale="log")

# %%
# If a transformer must come first, hand the oracle the raw rows through ``oracle_X``.
study = CAS4DLRegressor(oracle=piston, n_samples=50, random_state=0)
pipeline = make_pipeline(StandardScaler(), study).fit(X, cas4dlregressor__oracle_X=X)
print(f"R2 with 50 runs: {pipeline.score(X, y):.4f}")
