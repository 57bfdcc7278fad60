"""
Non-negative spectra
====================

Each of 64 samples was lit at ten wavelengths, and its glow was recorded at twelve, for
twenty minutes. Neither a spectrum nor an amount can be negative, but plain CP does not
know that. ``non_negative=True`` tells it, and splines keep the curves over time smooth.

Data: Kinetic, by R. P. H. Nikolajsen, K. S. Booksh, Å. M. Hansen and R. Bro (2003),
"Quantifying catecholamines using multi-way kinetic modelling", Analytica Chimica Acta
475, 137-150.
"""

import matplotlib.pyplot as plt
import tensorly as tl
import xarray as xr

from tensorly_mdtd import dictionary_parafac
from tensorly_mdtd.dictionaries import spline

kinetic = tl.datasets.load_kinetic()
dims = ["sample", "emission, nm", "excitation, nm", "minutes"]
glow = xr.DataArray(kinetic.tensor, coords=list(zip(dims, kinetic.ticks, strict=True)))
# The loader stores zeros in the cells that were never measured.
glow = glow.where(kinetic.missing_values_position == 0)

options = {"tol": 1e-6, "random_state": 0}
models = {
    "plain CP": dictionary_parafac(glow, 4, **options),
    "non-negative": dictionary_parafac(
        glow, 4, {"minutes": spline(60, 14)}, non_negative=True, **options
    ),
}
for name, model in models.items():
    lowest = min(factor.min() for factor in model.factors)
    print(f"{name}: error {model.report.errors[-1]:.4f}, lowest loading {lowest:.2f}")

# %%
# The two models fit about equally well. But one of plain CP's components has spectra
# that dip below zero, so it cannot be a substance.

figure, grid = plt.subplots(2, 3, figsize=(9, 5), sharex="col", layout="constrained")
for axes, (name, model) in zip(grid, models.items(), strict=True):
    for ax, dim, factor in zip(axes, dims[1:], model.factors[1:], strict=True):
        ax.axhline(0, color="0.75", linewidth=0.8)
        ax.plot(glow[dim], factor)
    axes[0].set_ylabel(name)
for ax, dim in zip(grid[-1], dims[1:], strict=True):
    ax.set_xlabel(dim)
plt.show()
