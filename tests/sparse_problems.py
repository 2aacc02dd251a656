"""Sparse quadratic programs that are not grids of scalars, as applications."""

import itertools

import attrs
import numpy as np
import scipy.sparse
import scipy.spatial
from bound_problems import optimality

from taofw import Application


def error(app, x):
    """How far `x` is from optimal, relative to the linear term."""
    lower = -np.inf if app.lower is None else app.lower
    upper = np.inf if app.upper is None else app.upper
    gradient = (app.matrix @ x + app.linear_term) / np.abs(app.linear_term).max()
    return optimality(x, gradient, lower, upper)


def shuffled(app):
    order = np.random.default_rng(0).permutation(app.linear_term.size)
    lower, upper = (b[order] if np.ndim(b) else b for b in (app.lower, app.upper))
    return Application(
        matrix=app.matrix[order][:, order],
        linear_term=app.linear_term[order],
        lower=lower,
        upper=upper,
    )


def floating(side):
    """The Laplacian of a square grid without a boundary condition: constants are its null space."""
    difference = scipy.sparse.eye_array(side - 1, side) - scipy.sparse.eye_array(
        side - 1, side, k=1
    )
    line = difference.T @ difference
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


def membrane(side):
    """Linear elements on an irregular mesh, with obtuse angles and the boundary held by bounds."""
    ticks = np.linspace(0, 1, side)
    points = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    inner = np.all((points > 0) & (points < 1), axis=1)
    points[inner] += np.random.default_rng(0).uniform(-0.45, 0.45, (inner.sum(), 2)) / side
    # Delaunay's own mesh would give a matrix without positive couplings.
    cells = scipy.spatial.Delaunay(points * [1, 1.5]).simplices
    edges = points[cells[:, [2, 0, 1]]] - points[cells[:, [1, 2, 0]]]
    areas = np.abs(np.linalg.det(edges[:, :2])) / 2
    stiffness = np.einsum("cik,cjk->cij", edges, edges) / (4 * areas[:, None, None])
    places = (np.repeat(cells, 3, axis=1).ravel(), np.tile(cells, 3).ravel())
    rim = 0.1 * points[:, 0]
    return Application(
        matrix=scipy.sparse.csr_array((stiffness.ravel(), places)),
        linear_term=np.bincount(cells.ravel(), np.repeat(areas, 3)),
        lower=np.where(inner, 0.3 - 3 * np.sum((points - 0.5) ** 2, axis=1), rim),
        upper=np.where(inner, np.inf, rim),
    )


def elastic(side, stacked=False):
    """A clamped elastic square that sags until its vertical displacement meets a limit."""
    from pyamg.gallery import linear_elasticity

    matrix = scipy.sparse.csr_array(linear_elasticity((side, side), E=1.0, format="csr")[0])
    order = np.arange(2 * side**2)
    order = order.reshape(-1, 2).T.ravel() if stacked else order
    vertical = order % 2 == 1
    return Application(
        matrix=((matrix + matrix.T) / 2)[order][:, order],
        linear_term=vertical / side**2,
        lower=np.where(vertical, -0.04, -np.inf),
    )


def network(size):
    """The Laplacian of a random graph, whose coarse matrices would be nearly dense."""
    random = np.random.default_rng(0)
    ends = random.integers(size, size=(2, 8 * size))
    links = scipy.sparse.csr_array((np.ones(8 * size), ends), shape=(size, size))
    links = links + links.T
    matrix = scipy.sparse.diags_array(links.sum(axis=1) + 0.01) - links
    return Application(matrix=matrix.tocsr(), linear_term=random.normal(size=size), lower=0.0)


def shifted(app, shift):
    identity = scipy.sparse.eye_array(app.linear_term.size)
    return attrs.evolve(app, matrix=scipy.sparse.csr_array(app.matrix + shift * identity))


def beam(side):
    """Tetrahedra of a clamped elastic bar above a floor, with the rigid motions."""
    shape, axes = (6 * side, side, side), np.eye(3)
    numbers = np.arange(np.prod(shape)).reshape(shape)
    points = np.indices(shape).reshape(3, -1).T / (side - 1)
    matrix = scipy.sparse.csr_array((points.size, points.size))
    for path in itertools.permutations((side * side, side, 1)):  # Six tetrahedra fill a cube.
        cells = numbers[:-1, :-1, :-1].reshape(-1, 1) + np.cumsum((0, *path))
        slopes = np.linalg.inv(np.c_[np.ones(4), points[cells[0]]])[1:].T
        element = np.einsum("ia,jb->iajb", slopes, slopes) + np.einsum(
            "ib,ja->iajb", slopes, slopes
        )
        element = element.reshape(12, 12) + np.kron(slopes @ slopes.T, axes)
        places = (3 * cells[:, :, None] + np.arange(3)).reshape(-1, 12)
        where = np.repeat(places, 12, axis=1).ravel(), np.tile(places, 12).ravel()
        entries = np.tile(element.ravel(), len(cells)) / (6 * (side - 1) ** 3)
        matrix += scipy.sparse.csr_array((entries, where), shape=matrix.shape)
    free = np.repeat(points[:, 0] > 0, 3)
    matrix = matrix[free][:, free]
    motions = [np.tile(axis, len(points)) for axis in axes]
    motions += [np.cross(axis, points).ravel() for axis in axes]
    down = motions[2][free]
    bottom = np.repeat(points[:, 2] == 0, 3)[free] & (down == 1)
    return Application(
        matrix=(matrix + matrix.T) / 2,
        linear_term=down / down.size,
        lower=np.where(bottom, -0.5, -np.inf),
        near_null_space=np.column_stack(motions)[free],
    )
