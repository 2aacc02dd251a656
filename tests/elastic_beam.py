"""A clamped beam of square plane-stress elements, which sags onto a floor."""

import numpy as np
import scipy.sparse


def beam_on_a_floor(length, height, stiffness=1.0):
    """A, c, the lower bounds and the three rigid motions, for (length, height + 1) free nodes."""
    material = stiffness * np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]])
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    element = np.zeros((8, 8))
    for point in corners / np.sqrt(3):
        dx, dy = (corners * (1 + corners * point)[:, ::-1] / 2).T
        strain = np.zeros((3, 8))
        strain[0, ::2], strain[1, 1::2], strain[2, ::2], strain[2, 1::2] = dx, dy, dy, dx
        element += strain.T @ material @ strain / 4
    node = np.arange((length + 1) * (height + 1)).reshape(length + 1, height + 1)
    cells = np.stack([node[:-1, :-1], node[1:, :-1], node[1:, 1:], node[:-1, 1:]], axis=-1)
    dofs = (2 * cells[..., None] + [0, 1]).reshape(-1, 8)
    places = np.repeat(dofs, 8, axis=1).ravel(), np.tile(dofs, 8).ravel()
    whole = scipy.sparse.csr_array((np.tile(element.ravel(), len(dofs)), places))
    clamped = 2 * (height + 1)
    x, y = np.divmod(node[1:].ravel(), height + 1)
    c, lower = np.tile([0.0, stiffness], x.size), np.full(2 * x.size, -np.inf)
    lower[1::2][y == 0] = -0.2 * length**4 / height**2  # About an eighth of the free sag.
    motions = [(1 + 0 * x, 0 * x), (0 * x, 1 + 0 * x), (-y, x)]
    modes = np.column_stack([np.column_stack(motion).ravel() for motion in motions])
    return whole[clamped:, clamped:], c, lower, modes.astype(float)
