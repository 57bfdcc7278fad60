"""
Compressing a hyperspectral image
=================================

Plain CP stores every entry of its factors, so it can only shrink by losing
components. With cosine atoms, a model can keep its components and drop fine detail
instead. :func:`~tensorly_mdtd.penalty_path` traces that trade.

Data: Indian Pines, by M. F. Baumgardner, L. L. Biehl and D. A. Landgrebe (2015),
Purdue University Research Repository, doi:10.4231/R7RX991C, CC BY 3.0.
"""

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
from tensorly.decomposition import parafac

from tensorly_mdtd import penalty_path, plot
from tensorly_mdtd.dictionaries import dct

image = tl.datasets.load_indian_pines().tensor[:, :, ::4].copy()
atoms = [dct(length) for length in image.shape]
path = penalty_path(image, [8, 20], atoms, l1_regs=8, random_state=0)

# %%
# Compare with ``parafac`` at several ranks. Lower and further left is better.

sizes, errors = [], []
for rank in (1, 2, 4, 8, 20):
    plain = parafac(image, rank, init="random", random_state=0)
    sizes.append(rank * sum(image.shape))
    errors.append(tl.norm(image - plain.to_tensor()) / tl.norm(image))

ax = plot.size_error(path, {"parafac": (sizes, errors)})

# %%
# Every point on the path is a model. Here is one band, from three of them.

band = 25
figure, axes = plt.subplots(1, 4, figsize=(9, 2.6), layout="constrained")
shown = [path[len(path) // 2], path[3 * len(path) // 4], path[-1]]
pictures = [(f"{model.nnz:,} coefficients", model.to_tensor()) for model in shown]
pictures.append((f"{image.size:,} values", image))
low, high = np.percentile(image[:, :, band], [1, 99])
for ax, (title, picture) in zip(axes, pictures, strict=True):
    ax.imshow(picture[:, :, band], vmin=low, vmax=high)
    ax.set_title(title)
    ax.set_axis_off()
plt.show()
