"""
A node that was never observed, and a forecast
==============================================

Plain CP can say nothing about a slice with no observed cell: its row of the factor is
free. A dictionary ties that row to the others. A graph's smooth atoms reach a silent
node, and periodic atoms reach into the future.

The data is synthetic, and follows its dictionaries up to noise. On your own data, hide
a known node or the last few steps to see how far the dictionaries can be trusted.
"""

import matplotlib.pyplot as plt
import numpy as np

from tensorly_mdtd import impute, plot
from tensorly_mdtd.datasets import make_synthetic

data = make_synthetic(
    (60, 40, 120), rank=3, n_atoms=(15, 10), max_period=7, snr=15, random_state=0
)
node, today = 7, 90
gappy = data.tensor.copy()
gappy[node] = np.nan
gappy[:, :, today:] = np.nan

filled = impute(gappy, data.dictionaries, random_state=0)

# %%
# Crosses are the noisy values that were hidden.

figure, axes = plt.subplots(2, figsize=(7.5, 5.5), layout="constrained")
titles = {node: "a node that was never observed", 20: "a forecast for another node"}
for ax, (row, title) in zip(axes, titles.items(), strict=True):
    column = data.tensor[row].std(axis=1).argmax()
    plot.filled(gappy, filled, (row, column, slice(None)), ax=ax)
    hidden = np.flatnonzero(np.isnan(gappy[row, column]))
    ax.plot(hidden, data.tensor[row, column, hidden], "x", markersize=4, label="truth")
    ax.legend(loc="upper right", fontsize="small", ncols=4, frameon=False)
    ax.set(title=title, xlabel="time step")
plt.show()
