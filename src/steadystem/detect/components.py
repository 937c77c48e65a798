"""From the measure to columns."""

import numpy as np
from scipy import ndimage
from skimage.segmentation import watershed

from steadystem.numerics.filters import blurred, highest

_BLUR = 0.5  # widths; joins the few cells that one column's mass is spread over


def components(measure: np.ndarray, width: float, sparsity: float) -> tuple[np.ndarray, np.ndarray]:
    """The centroid in cells and the debiased mass of each component, cut apart at its saddles."""
    support = measure > 0
    smooth = blurred(measure.astype(np.float32), _BLUR * width, 4)
    near = highest(support, 1) > 0
    tops, count = ndimage.label((smooth == highest(smooth, 1)) & near)
    labels = watershed(-smooth, tops, connectivity=2, mask=near)[support]
    mass, y, x = (
        np.bincount(labels, measure[support] * factor, count + 1)[1:]
        for factor in (1, *np.nonzero(support))
    )
    mass, y, x = mass[mass > 0], y[mass > 0], x[mass > 0]
    return np.column_stack([y / mass, x / mass]), mass + sparsity
