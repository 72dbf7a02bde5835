"""
A stochastic simulator
======================

Patients queue for two doctors, in a discrete-event simulation by SimPy. No two days are alike, and
busy days differ far more than quiet ones. From 96 simulated days, none of them repeated, we predict
how long the wait may be on a new day.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import simpy

from sklearn_cas4dl import CommitteeRegressor, make_pool
from sklearn_cas4dl.plotting import PredictiveBandDisplay

rng = np.random.default_rng(0)


def mean_wait(patients_an_hour, consultation_minutes):
    """Simulate 100 patients, and return their mean wait in minutes."""
    day = simpy.Environment()
    doctors = simpy.Resource(day, capacity=2)
    waits = []

    def visit(arrival):
        yield day.timeout(arrival)
        with doctors.request() as turn:
            yield turn
            waits.append(day.now - arrival)
            yield day.timeout(rng.exponential(consultation_minutes))

    for arrival in rng.exponential(60 / patients_an_hour, 100).cumsum():
        day.process(visit(arrival))
    day.run()
    return np.mean(waits)


# %%
# Nothing needs to be said about the noise. The model finds it in the runs.

X = pd.DataFrame(
    make_pool([(4, 10), (8, 12)], 96, random_state=0),
    columns=["patients_an_hour", "consultation_minutes"],
)
y = pd.Series([mean_wait(*point) for point in X.to_numpy()], name="mean_wait")
model = CommitteeRegressor(n_networks=0, random_state=0).fit(X, y)

# %%
# The inner band is for the mean over many days, and more runs would narrow it. The outer band is
# for one new day. It widens with the wait, reaches further up than down, and stays above zero.
# The dots are new days, which the model has not seen.

new = pd.DataFrame({"patients_an_hour": np.linspace(4, 10, 300)})
new["consultation_minutes"] = X.consultation_minutes.median()
new_waits = np.array([mean_wait(*point) for point in new.to_numpy()])

figure, ax = plt.subplots(layout="constrained")
PredictiveBandDisplay.from_estimator(model, X, "patients_an_hour", ax=ax)
ax.plot(new.patients_an_hour, new_waits, ".", color="0.3", markersize=3)
plt.show()

low, high = model.predict_quantiles(new, [0.05, 0.95]).T
print(f"The 90% band holds {np.mean((low < new_waits) & (new_waits < high)):.0%} of new days")

# %%
# Draws answer other questions. How often is the mean wait over 20 minutes, at 9 patients an hour?

busy = pd.DataFrame([[9.0, 10.0]], columns=X.columns)
predicted = np.mean(model.sample_y(busy, n_samples=4000) > 20)
simulated = np.mean([mean_wait(9.0, 10.0) > 20 for _ in range(300)])
print(f"Over 20 minutes: predicted on {predicted:.0%} of days, simulated on {simulated:.0%}")
