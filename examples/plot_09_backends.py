"""
The same code on three backends
===============================

One solver runs on NumPy, PyTorch and JAX. A seed gives the same start on each, and
the model comes back as that backend's arrays.

Data: Kinetic, by R. P. H. Nikolajsen, K. S. Booksh, Å. M. Hansen and R. Bro (2003),
Analytica Chimica Acta 475, 137-150.
"""

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl

from tensorly_mdtd import dictionary_parafac
from tensorly_mdtd.dictionaries import dct

kinetic = tl.datasets.load_kinetic()
# Keep the samples that have no gaps, at one excitation wavelength.
complete = ~kinetic.missing_values_position[:, :, 5].any(axis=(1, 2))
values = kinetic.tensor[complete, :, 5]

curves = {}
for backend in ("numpy", "pytorch", "jax"):
    with tl.backend_context(backend):
        tensor = tl.tensor(values)
        model = dictionary_parafac(tensor, 2, {2: dct(60)}, tol=1e-6, random_state=0)
        curves[backend] = tl.to_numpy(model.factors[2])
    difference = np.abs(curves[backend] - curves["numpy"]).max()
    kind = type(model.weights).__name__
    print(f"{backend:8} returns {kind:10} and differs from NumPy by {difference:.0e}")

# %%
# The time factors lie on top of each other.

figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
styles = [
    {"color": "0.75", "linewidth": 7},
    {"color": "C0"},
    {"color": "C1", "ls": ":"},
]
for (backend, factor), style in zip(curves.items(), styles, strict=True):
    ax.plot(kinetic.ticks[3], factor, **style)[0].set_label(backend)
ax.set(xlabel="minutes", ylabel="loading")
ax.legend()
plt.show()
