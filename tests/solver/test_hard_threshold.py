"""The atoms that the debiasing refit keeps."""

import numpy as np

from tensorly_mdtd._solver.pruning import hard_threshold


def test_a_weak_column_keeps_its_best_atoms_whichever_round_off_favours():
    block = np.array([[0.5, 3], [0.5 + 1e-12, 2], [0.49, 0.9]])
    kept = hard_threshold(block, np.ones(2), np.ones((3, 1)))
    np.testing.assert_array_equal(kept, block * [[1], [1], [0]])
