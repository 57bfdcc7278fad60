"""
From raw data to a model that you can defend
============================================

Rank, fit, validation and intervals, on the fluorescence of a chemical reaction. Each of
64 runs was measured at 12 emission and 10 excitation wavelengths, for twenty minutes.

Data: Kinetic, by R. P. H. Nikolajsen, K. S. Booksh, Å. M. Hansen and R. Bro (2003),
"Quantifying catecholamines using multi-way kinetic modelling", Analytica Chimica Acta
475, 137-150.
"""

import numpy as np
import tensorly as tl
import xarray as xr

from tensorly_mdtd import bootstrap, estimate_rank, plot, validate

kinetic = tl.datasets.load_kinetic()
glow = xr.DataArray(
    np.where(kinetic.missing_values_position, np.nan, kinetic.tensor),
    dict(zip(["run", "emission", "excitation", "minutes"], kinetic.ticks, strict=True)),
)
glow = glow.assign_coords(run=np.arange(64)).isel(minutes=slice(None, None, 2))
options = {"non_negative": True, "tol": 1e-6, "random_state": 0}

# %%
# No one score settles the rank. The estimate weighs several, and says how sure it is.

estimate = estimate_rank(glow, range(1, 7), **options)
print(estimate)
figure = plot.rank_scores(estimate)

# %%
# The curves over time are smooth, so they get splines, with penalties that are chosen
# on held-out cells. A real component comes back from other starts, and in other runs.
# Step down from the estimate until every component does.

for rank in range(estimate.rank, 0, -1):
    check = validate(glow, rank, {"minutes": "spline"}, **options)
    print(check, end="\n\n")
    if min(*check.starts, *check.halves) >= 0.9:
        break
figure = plot.validation(check)

# %%
# Resampling the runs gives each loading a 90% interval.

model = check.model
bands = bootstrap(model, glow, mode="run", n_resamples=40, random_state=0)
modes = ["emission", "excitation", "minutes"]
figure = plot.components(model, modes=modes, bands=bands, overlay=True)
