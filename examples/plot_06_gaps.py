"""
Filling a four-way tensor
=========================

We cut a stretch out of each fluorescence curve of a four-way experiment.
:class:`~tensorly_mdtd.MDTDImputer` chooses its settings from the cells that remain,
fills the gaps, and says how far off it expects to be.

Data: Kinetic, by R. P. H. Nikolajsen, K. S. Booksh, Å. M. Hansen and R. Bro (2003),
"Quantifying catecholamines using multi-way kinetic modelling", Analytica Chimica Acta
475, 137-150.
"""

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
import xarray as xr

from tensorly_mdtd import MDTDImputer, plot
from tensorly_mdtd.dictionaries import dct

kinetic = tl.datasets.load_kinetic()
dims = ["sample", "emission", "excitation", "minutes"]
truth = xr.DataArray(kinetic.tensor, coords=list(zip(dims, kinetic.ticks, strict=True)))
# The loader stores zeros in the cells that were never measured.
truth = truth.where(kinetic.missing_values_position == 0).isel(sample=slice(12))

starts = np.random.default_rng(0).integers(0, 46, (*truth.shape[:3], 1))
hidden = (starts <= np.arange(60)) & (np.arange(60) < starts + 15)
gappy = truth.where(~hidden)

imputer = MDTDImputer({"minutes": dct(60)}, rank=16, n_init=2, random_state=0)
filled = imputer.fit_transform(gappy)
lower, upper = imputer.interval(0.9)

# %%
# The imputer never saw the hidden values, so they can test its two claims.

scored = hidden & truth.notnull().values
error = np.sqrt(np.mean((filled - truth).values[scored] ** 2))
covered = ((lower <= truth) & (truth <= upper)).values[scored].mean()
print(f"RMSE: {imputer.error_:.1f} expected, {error:.1f} found")
print(f"The 90% intervals hold {covered:.1%} of the hidden values")

# %%
# Two curves, with the hidden values as crosses.

figure, axes = plt.subplots(2, figsize=(7.5, 5.5), layout="constrained")
for ax, sample in zip(axes, (2, 9), strict=True):
    curve = {"sample": sample, "emission": 509.5, "excitation": 392}
    plot.filled(gappy, filled, curve, lower, upper, ax=ax)
    lost = truth.where(hidden).sel(curve)
    ax.plot(truth.minutes, lost, "x", markersize=4, label="truth")
    ax.legend(loc="upper right", fontsize="small", ncols=4, frameon=False)
plt.show()
