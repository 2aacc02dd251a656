"""Twelve problems that users bring, from the generators and data of scikit-fem and scikit-learn.

Each function takes a random generator and a scale, which multiplies the number of variables
(for the logistic regressions, of samples). Nothing here imports taofw.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.spatial
import scipy.special
import skfem
from skfem.helpers import dd, ddot, dot, grad
from skfem.models.elasticity import lame_parameters, linear_elasticity
from sklearn import datasets, metrics, neighbors


class Workload(NamedTuple):
    """A quadratic ½ xᵀ matrix x + linearᵀ x, or else a `function` x -> (f, gradient)."""

    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    matrix: Any = None
    linear: np.ndarray | None = None
    function: Callable | None = None

    def evaluate(self, x):
        if self.function:
            return self.function(x)
        gradient = self.matrix @ x + self.linear
        return 0.5 * (x @ gradient + x @ self.linear), gradient


def _posed(x0, lower=-np.inf, upper=np.inf, **objective):
    lower, upper = (np.broadcast_to(side, x0.shape).astype(float) for side in (lower, upper))
    return Workload(x0.clip(lower, upper), lower, upper, **objective)


def _quadratic(matrix, linear, lower=-np.inf, upper=np.inf):
    if scipy.sparse.issparse(matrix):
        matrix = scipy.sparse.csr_array((matrix + matrix.T) / 2).sorted_indices()
        matrix.indices, matrix.indptr = matrix.indices.astype("i4"), matrix.indptr.astype("i4")
    return _posed(np.zeros(linear.size), lower, upper, matrix=matrix, linear=linear)


def _mesh(kind, random, lengths, nodes):
    """A box of about so many nodes. Odd seeds move the inner ones, so that no rows are alike."""
    spacing = (np.prod(lengths) / nodes) ** (1 / len(lengths))
    mesh = kind.init_tensor(*(np.linspace(0, side, round(side / spacing)) for side in lengths))
    if random.bit_generator.seed_seq.entropy % 2:
        inner = mesh.interior_nodes()
        mesh.p[:, inner] += random.uniform(-0.2, 0.2, (len(lengths), inner.size)) * spacing
    return mesh


def _on_floor(mesh, element, gap, random):
    """An elastic body, clamped at x = 0, that sags under its weight onto a floor."""
    basis = skfem.Basis(mesh, skfem.ElementVector(element), intorder=1)
    stiffness = linear_elasticity(*lame_parameters(1e3, random.uniform(0.25, 0.35))).assemble(basis)
    weight = skfem.LinearForm(lambda v, _: v[-1]).assemble(basis)
    lower, bottom = np.full(basis.N, -np.inf), mesh.p[-1] == 0
    lower[basis.nodal_dofs[-1, bottom]] = -gap(mesh.p[0, bottom])
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    return _quadratic(stiffness[free][:, free], weight[free], lower[free])


def bar(random, scale):
    mesh = _mesh(skfem.MeshTet, random, (4, 1, 1), 50_000 * scale / 3)
    return _on_floor(mesh, skfem.ElementTetP1(), lambda x: 0.02, random)


def contact(random, scale):
    mesh = _mesh(skfem.MeshTri, random, (2, 1), 100_000 * scale / 2)
    return _on_floor(mesh, skfem.ElementTriP1(), lambda x: 0.002 + 0.004 * (x - 1.5) ** 2, random)


def damage(random, scale):
    """One step of the AT2 model of fracture, with a strain energy that peaks along a crack."""
    mesh = _mesh(skfem.MeshTri, random, (1, 1), 160_000 * scale)
    basis, phase = skfem.Basis(mesh, skfem.ElementTriP1()), random.uniform(0, 6)
    width = 4 / np.sqrt(mesh.nvertices)

    def distance(tip):
        x, y = mesh.p
        return np.hypot(y - 0.5 - 0.1 * np.sin(5 * x + phase), np.maximum(x - tip, 0))

    mass = skfem.LinearForm(lambda v, _: v).assemble(basis)
    drive = mass * (0.01 + 1e4 * np.exp(-((distance(0.6) / width) ** 2)) * (mesh.p[0] > 0.4))
    laplacian = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v))).assemble(basis)
    matrix = width**2 * laplacian + scipy.sparse.diags_array(mass + drive)
    return _quadratic(matrix, -drive, np.exp(-distance(0.5) / (1.5 * width)), 1.0)


def shuffled_obstacle(random, scale):
    side = round(60 * scale ** (1 / 3))
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrix = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line).tocsr() * (side + 1) ** 2
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, side + 2)[1:-1]] * 3)).reshape(3, -1).T
    lower = -0.1 - ((points - random.uniform(0.45, 0.55, 3)) ** 2).sum(axis=1)
    order = random.permutation(side**3)
    return _quadratic(matrix[order][:, order], np.full(side**3, 10.0), lower[order])


def graph(random, scale):
    """Labels on one point in twenty spread over a nearest-neighbour graph."""
    size = round(100_000 * scale)
    points = random.standard_normal((size, 5))
    edges = neighbors.kneighbors_graph(points, 8)
    laplacian = scipy.sparse.csgraph.laplacian(edges.maximum(edges.T))
    known = 1.0 * (random.random(size) < 0.05)
    labels = points[:, 0] + random.standard_normal(size)
    return _quadratic(
        laplacian + scipy.sparse.diags_array(known + 1e-3), -known * labels, -0.3, 0.3
    )


def nonnegative_least_squares(random, scale):
    size = round(50_000 * scale)
    shape, draw = (2 * size, size), random.standard_normal
    design = scipy.sparse.random_array(shape, density=4 / size, rng=random, data_sampler=draw)
    data = design @ draw(size).clip(0) + 0.1 * draw(2 * size)
    return _quadratic(design.T @ design, -(design.T @ data), 0.0)


def svm(random, scale):
    """Odd against even digits, with a Gaussian kernel; beyond scale 1, with noisy copies."""
    images, digits = datasets.load_digits(return_X_y=True)
    chosen = np.resize(random.permutation(digits.size), round(digits.size * scale))
    images = images[chosen] / 16 + 0.02 * random.standard_normal((chosen.size, 64))
    signs = 1.0 - 2 * (digits[chosen] % 2)
    kernel = metrics.pairwise.rbf_kernel(images, gamma=0.05) + 1
    return _quadratic(np.outer(signs, signs) * (kernel + kernel.T) / 2, -np.ones(signs.size), 0, 10)


def bending(random, scale):
    """A clamped Kirchhoff plate of Morley elements, pressed onto a floor."""
    mesh = _mesh(skfem.MeshTri, random, (1, 1), 20_000 * scale / 4)
    basis = skfem.Basis(mesh, skfem.ElementTriMorley())
    stiffness = skfem.BilinearForm(lambda u, v, _: ddot(dd(u), dd(v))).assemble(basis)
    load = skfem.LinearForm(lambda v, _: v).assemble(basis) * random.uniform(900, 1100)
    lower = np.full(basis.N, -np.inf)
    lower[basis.nodal_dofs[0]] = -0.2
    free = basis.complement_dofs(basis.get_dofs())
    return _quadratic(stiffness[free][:, free], load[free], lower[free])


def multinomial(random, scale):
    images, digits = datasets.load_digits(return_X_y=True)
    chosen = random.integers(digits.size, size=round(digits.size * scale))
    features, truth = np.c_[images[chosen] / 16, np.ones(chosen.size)], np.eye(10)[digits[chosen]]

    def function(x):
        scores = features @ x.reshape(-1, 10)
        scores -= scores.max(axis=1, keepdims=True)
        odds = np.exp(scores)
        totals = odds.sum(axis=1, keepdims=True)
        loss = np.log(totals).sum() - np.vdot(truth, scores) + 0.05 * x @ x
        return loss, (features.T @ (odds / totals - truth)).ravel() + 0.1 * x

    return _posed(np.zeros(650), function=function)


def logistic(random, scale):
    """The breast cancer data in their own units, which span five orders of magnitude."""
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    chosen = random.integers(labels.size, size=round(labels.size * scale))
    signed = np.c_[features, np.ones(labels.size)][chosen] * (2.0 * labels[chosen, None] - 1)

    def function(x):
        margins = signed @ x
        loss = np.logaddexp(0, -margins).sum() + 0.5 * x @ x
        return loss, x - scipy.special.expit(-margins) @ signed

    return _posed(np.zeros(31), function=function)


def cluster(random, scale):
    """Lennard-Jones atoms relax from a shaken ball of a face-centred cubic crystal."""
    count = round(300 * scale)
    side = int(count ** (1 / 3)) + 2
    sites = np.mgrid[-side:side, -side:side, -side:side].reshape(3, -1).T
    sites = sites[sites.sum(axis=1) % 2 == 0] * 2 ** (1 / 6 - 1 / 2)
    atoms = sites[np.argsort((sites**2).sum(axis=1), kind="stable")[:count]]

    def function(x):
        points = x.reshape(-1, 3)
        inverse = 1 / scipy.spatial.distance.pdist(points, "sqeuclidean")
        sixth = inverse * inverse * inverse
        forces = scipy.spatial.distance.squareform(24 * inverse * sixth * (1 - 2 * sixth))
        gradient = forces.sum(axis=1)[:, None] * points - forces @ points
        return 4 * sixth @ (sixth - 1), gradient.ravel()

    return _posed((atoms + 0.05 * random.standard_normal(atoms.shape)).ravel(), function=function)


def deblurring(random, scale):
    """A photograph under a Gaussian blur and noise, with a penalty on its slopes."""
    side = round(256 * scale**0.5)
    photograph = datasets.load_sample_image("china.jpg").mean(axis=2) / 255
    rows, columns = (np.linspace(0, n - 1, side).astype(int) for n in photograph.shape)
    truth = (1.4 * photograph[np.ix_(rows, columns)] - 0.2).clip(0, 1)
    waves = scipy.fft.fftfreq(side)[:, None] ** 2 + scipy.fft.rfftfreq(side) ** 2
    blur = np.exp(-2 * (np.pi * 2.0) ** 2 * waves)

    def filtered(image, gains):
        return scipy.fft.irfft2(gains * scipy.fft.rfft2(image), truth.shape)

    seen = filtered(truth, blur) + 0.01 * random.standard_normal(truth.shape)
    normal, back = blur**2 + 1e-3 * (2 * np.pi) ** 2 * waves, filtered(seen, blur).ravel()

    def function(x):
        gradient = filtered(x.reshape(truth.shape), normal).ravel() - back
        return 0.5 * (x @ gradient - x @ back), gradient

    return _posed(seen.ravel(), 0.0, 1.0, function=function)


WORKLOADS = {
    "bar": ("Elastic bar on a floor, tetrahedra", bar),
    "damage": ("Phase-field damage step", damage),
    "obstacle": ("Obstacle in 3-D, shuffled", shuffled_obstacle),
    "graph": ("Nearest-neighbour graph in 5-D", graph),
    "nnls": ("Nonnegative least squares", nonnegative_least_squares),
    "svm": ("Dual of a kernel SVM, dense", svm),
    "contact": ("Elastic contact in 2-D", contact),
    "bending": ("Plate bending onto a floor", bending),
    "multinomial": ("Multinomial regression", multinomial),
    "logistic": ("Logistic regression, badly scaled", logistic),
    "cluster": ("Lennard-Jones cluster", cluster),
    "deblurring": ("Deblurring with bounds", deblurring),
}
