"""
Scale, constrain and validate
=============================

In a chemical reaction, each of 64 runs was measured at 12 emission and 10 excitation
wavelengths, for twenty minutes. Chemistry says what the components must look like, and
the fit can be told.

Data: Kinetic, by R. P. H. Nikolajsen, K. S. Booksh, Å. M. Hansen and R. Bro (2003),
"Quantifying catecholamines using multi-way kinetic modelling", Analytica Chimica Acta
475, 137-150.
"""

import numpy as np
import tensorly as tl
import xarray as xr

from tensorly_mdtd import Scaler, dictionary_parafac, plot, validate

kinetic = tl.datasets.load_kinetic()
glow = xr.DataArray(
    np.where(kinetic.missing_values_position, np.nan, kinetic.tensor),
    dict(zip(["run", "emission", "excitation", "minutes"], kinetic.ticks, strict=True)),
)
glow = glow.assign_coords(run=np.arange(64)).isel(minutes=slice(None, None, 2))

# %%
# Some runs are far brighter than others, and would decide the fit. Scaling within the
# runs gives each the same say. It keeps the model's form, the labels and the gaps.

scaler = Scaler(scale="run")
scaled = scaler.fit_transform(glow)
print(f"Brightest over faintest: {scaler.scale_.max() / scaler.scale_.min():.1f}")

# %%
# With no constraint, the components are free to go negative and to cancel.

free = dictionary_parafac(scaled, 3, tol=1e-6, random_state=0)
modes = ["emission", "excitation", "minutes"]
figure = plot.components(free, modes=modes, overlay=True)

# %%
# Fluorescence is never negative. An emission band has one peak, and so has the amount
# of a compound that forms and then decays. :func:`~tensorly_mdtd.validate` takes the
# same options as a fit, and checks that the components come back in other runs.

one_peak = {"emission": "unimodal", "minutes": "unimodal"}
check = validate(
    scaled, 3, non_negative=True, constraints=one_peak, tol=1e-6, random_state=0
)
print(check)
figure = plot.components(check.model, modes=modes, overlay=True)

# %%
# The scaler takes the model back to the instrument's units.

fitted = scaler.inverse_transform(check.model.to_tensor())
print(f"Root mean square error: {float(((glow - fitted) ** 2).mean()) ** 0.5:.1f}")
