"""
Diagnostics with TLViz
======================

The result of a fit is a ``CPTensor``, so tools made for TensorLy take it as it is.
Here TLViz draws the components and looks for unusual samples.

Data: Kinetic, by R. P. H. Nikolajsen, K. S. Booksh, Å. M. Hansen and R. Bro (2003),
Analytica Chimica Acta 475, 137-150.
"""

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
import tlviz

from tensorly_mdtd import dictionary_parafac
from tensorly_mdtd.dictionaries import spline

kinetic = tl.datasets.load_kinetic()
observed = kinetic.missing_values_position == 0
atoms = {3: spline(60, n_atoms=12)}
model = dictionary_parafac(
    kinetic.tensor, 3, atoms, mask=observed, tol=1e-6, random_state=0
)

figure, axes = tlviz.visualisation.components_plot(model)
for ax, name in zip(axes, kinetic.dims, strict=True):
    ax.set_title(name)

# %%
# TLViz takes no mask, so we put the model's own values in the gaps, where they add
# nothing to the residuals. Samples far to the right pull on the model, and samples
# high up are badly explained by it.

completed = np.where(observed, kinetic.tensor, model.to_tensor())
figure, ax = plt.subplots(layout="constrained")
tlviz.visualisation.outlier_plot(model, completed, ax=ax)
plt.show()
