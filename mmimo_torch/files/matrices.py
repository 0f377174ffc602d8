"""The correlation matrices of a file of arrays."""

import math

import numpy as np

from mmimo_torch.files.axes import without_ones
from mmimo_torch.files.remarks import Remarks
from mmimo_torch.files.variables import Variables


def read_correlation(variables: Variables, links: dict[str, int] | None = None) -> np.ndarray | None:
    """[*links, M, M]. MATLAB's R has the antennas first, and our `correlation` has them last."""
    arrays, asked = variables.arrays, variables.options.correlation_variable
    if asked == "none":
        return None
    name = variables.named("correlation_variable", asked) if asked else arrays.find("correlation", "R")
    if name is None:
        return None
    shape = arrays.shapes[name]
    square = len(shape) > 1 and (shape[0] == shape[1] > 1 or shape[-2] == shape[-1] > 1)
    of_one_antenna = (
        math.prod(shape) > 1
        and links
        and without_ones(shape) == without_ones(list(links.values()))
        and 1 in shape[:2] + shape[-2:]
    )
    if not asked and name == "R" and not (square or of_one_antenna):  # A radius, or a table of rates.
        variables.skip(name, "the correlation")
        return None
    values = variables.get(name, "iufc").astype(np.complex128)
    variables.remarks.notes.append(f"The fading is correlated, by {name}.")
    if links is None:
        return values
    in_cells = arrays.cell_axes.get(name) == 1 and values.ndim > 3 and shape[1] == shape[2] > 1
    if in_cells and without_ones(shape[:1] + shape[3:]) == without_ones(list(links.values())):
        values = np.moveaxis(values, 0, 2)  # Each cell has the antennas first.
    shape, sizes = values.shape, tuple(links.values())
    leading, trailing = (
        len(square) == 2 and square[0] == square[1] and without_ones(rest) == without_ones(sizes)
        for square, rest in ((shape[:2], shape[2:]), (shape[-2:], shape[:-2]))
    )
    if leading and not (trailing and (name.lower() == "correlation" or shape[0] == 1)):
        return np.moveaxis(values.reshape(*shape[:2], *sizes), (0, 1), (-2, -1))
    if trailing:
        return values.reshape(*sizes, *shape[-2:])
    raise ValueError(
        f"{name} has shape {list(shape)}. As correlation it needs M × M before or after {list(sizes)} "
        f'({", ".join(links)}). If it is something else, set correlation_variable to "none".'
    )


def normalized(correlation: np.ndarray, gains: np.ndarray, remarks: Remarks) -> tuple[np.ndarray, np.ndarray]:
    """Matrices of trace M and their gains, from matrices that include the gain or leave it out."""
    scale, linked = np.trace(correlation, axis1=-2, axis2=-1).real / correlation.shape[-1], gains > 0
    # Where the gain varies over the array, the mean diagonal is near one of the two, and not on it.
    excess = min((scale[linked], scale[linked] / gains[linked]), key=lambda ratio: np.abs(np.log(ratio)).max(initial=0))
    if not ((excess > 0.1) & (excess < 10)).all():
        raise ValueError(
            "The mean diagonal of each correlation matrix must be near 1 or near the link's linear gain, and is "
            'neither. Check unit and axes, or set correlation_variable to "none".'
        )
    if not np.allclose(excess, 1, rtol=1e-3, atol=0):
        remarks.warnings.append(
            f"The mean diagonals of the correlation differ from the gains by factors of {excess.min():.3g} to "
            f"{excess.max():.3g}. Each was moved into its gain."
        )
        gains = gains.copy()
        gains[linked] *= excess
    scaled = correlation / np.where(linked, scale, 1)[..., None, None]
    scaled[~linked] = np.eye(correlation.shape[-1])
    return scaled, gains
