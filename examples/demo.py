"""Compress a hyperspectral image beside plain CP, then fill hidden cells.

Run it with ``make demo``. It saves ``demo.png`` in the current folder.

Data: Indian Pines, shipped with TensorLy. M. F. Baumgardner, L. L. Biehl and
D. A. Landgrebe (2015), Purdue University Research Repository,
doi:10.4231/R7RX991C, licensed under CC BY 3.0.
"""

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
from tensorly.decomposition import parafac

from tensorly_mdtd import dictionary_parafac, impute
from tensorly_mdtd.dictionaries import dct

RANK = 20
HIDDEN_SHARE = 0.8
CORNER = np.s_[:80, :80, ::2]
SHOWN_BAND = 100
CREDIT = "Indian Pines: Baumgardner, Biehl and Landgrebe (2015), CC BY 3.0"


def relative_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def compress(image: np.ndarray) -> np.ndarray:
    """Print both methods' error and size, and return the sparse model's image."""
    print(f"\nCompressing {image.size:,} values at rank {RANK}", flush=True)
    plain = parafac(image, RANK, init="random", random_state=0)
    atoms = [dct(length) for length in image.shape]
    sparse = dictionary_parafac(image, RANK, atoms, random_state=0)

    print(f"  {'':20}{'relative error':>16}{'coefficients':>14}")
    for name, model, size in [
        ("parafac", plain, RANK * sum(image.shape)),
        ("dictionary_parafac", sparse, sparse.nnz),
    ]:
        error = relative_error(model.to_tensor(), image)
        print(f"  {name:20}{error:16.4f}{size:14,}")
    return sparse.to_tensor()


def fill(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Hide cells and print how well they are filled. Return both images."""
    print(f"\nFilling {HIDDEN_SHARE:.0%} of a corner, shape {image.shape}", flush=True)
    hidden = np.random.default_rng(0).random(image.shape) < HIDDEN_SHARE
    gappy = np.where(hidden, np.nan, image)

    # impute can choose all of these itself; pinning them keeps the demo short.
    pinned = {"rank": RANK, "stabilizer": "none", "n_init": 1}
    atoms = [dct(length) for length in image.shape]
    filled = impute(gappy, atoms, random_state=0, **pinned)

    means = np.broadcast_to(np.nanmean(gappy, axis=(0, 1)), image.shape)
    print(f"  {'':20}{'relative error':>16} on the hidden cells")
    for name, estimate in [("each band's mean", means), ("impute", filled)]:
        print(f"  {name:20}{relative_error(estimate[hidden], image[hidden]):16.4f}")
    return gappy, filled


def draw(pictures: dict[str, np.ndarray], path: str) -> None:
    """Show the pictures side by side, on the colour scale of the first."""
    figure, axes = plt.subplots(1, 4, figsize=(8, 2.45), layout="constrained")
    low, high = np.percentile(next(iter(pictures.values())), [1, 99])
    for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
        ax.imshow(picture, vmin=low, vmax=high, interpolation="nearest")
        ax.set_title(title, fontsize=10)
        ax.set_axis_off()
    figure.supxlabel(CREDIT, fontsize=7, color="0.4")
    figure.savefig(path, dpi=100)


def main() -> None:
    image = np.ascontiguousarray(tl.to_numpy(tl.datasets.load_indian_pines().tensor))
    print(CREDIT)
    compressed = compress(image)
    gappy, filled = fill(image[CORNER])
    band = SHOWN_BAND // CORNER[2].step
    pictures = {
        "one band of the image": image[:, :, SHOWN_BAND],
        "compressed": compressed[:, :, SHOWN_BAND],
        "a corner, mostly hidden": gappy[:, :, band],
        "filled": filled[:, :, band],
    }
    draw(pictures, "demo.png")
    print("\nSaved demo.png")


if __name__ == "__main__":
    with tl.backend_context("numpy"):
        main()
