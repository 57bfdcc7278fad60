"""
Choosing the rank
=================

:func:`~tensorly_mdtd.estimate_rank` fits every candidate and scores it. The error
falls with each component that is added, so it cannot choose. BIC charges for
parameters, and core consistency falls once the data no longer has a CP structure
at that rank.
"""

import tensorly as tl

from tensorly_mdtd import estimate_rank, plot
from tensorly_mdtd.datasets import make_synthetic

data = make_synthetic((80, 60, 100), rank=5, random_state=0)
estimate = estimate_rank(data.tensor, range(1, 10), data.dictionaries, random_state=0)
figure = plot.rank_scores(estimate)

# %%
# That tensor has exactly five components. Real data has no true rank, and the criteria
# answer different questions. For antibody measurements (sample x antigen x receptor),
# BIC and core consistency favour a few components that can be interpreted, while
# more of them still help to predict held-out cells.
#
# Data: COVID-19 serology, shipped with TensorLy. T. Zohar et al. (2020), Cell 183,
# 1508-1519, and Z. C. Tan et al. (2021), Molecular Systems Biology 17, e10243.

serology = tl.datasets.load_covid19_serology()
ranks = range(1, 11)
estimate = estimate_rank(serology.tensor, ranks, method="holdout", random_state=0)
figure = plot.rank_scores(estimate)
