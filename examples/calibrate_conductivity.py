"""The conductivities of a wall's layers and the heat transfer at its face, from thermometers.

The temperature solves -div(k grad T) = q on the unit square. It is 0 on the left, the right face
loses heat as -k dT/dx = h T, and the others are insulated. So the matrix is linear in the
parameters, A = Σ pⱼ Aⱼ, and each column of the Jacobian costs one more solve: A dT = -Aⱼ T.
"""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

import taofw

CELLS, LAYERS, THERMOMETERS, ERROR = 30, 3, 60, 0.02
TRUTH = np.array([1.7, 0.04, 0.8, 12.0])  # Concrete, wool, brick, and h.


def parts():
    """The matrices Aⱼ, for the nodes that are right of the left face."""
    step = sparse.eye_array(CELLS) - sparse.eye_array(CELLS, k=-1)
    along, same = step.tocsr()[1:].T @ step.tocsr()[1:], sparse.eye_array(CELLS)
    for layer in range(LAYERS):
        inside = sparse.diags_array(1.0 * (np.arange(CELLS) * LAYERS // CELLS == layer))
        yield sparse.kron(step.T @ inside @ step, same) + sparse.kron(inside, along)
    yield sparse.kron(sparse.diags_array(np.eye(CELLS)[-1]), same) / CELLS


PARTS, random = list(parts()), np.random.default_rng(0)
x, y = np.divmod(np.arange(CELLS**2), CELLS)
heat = 200 * np.exp(-20 * ((x / CELLS - 0.6) ** 2 + (y / CELLS - 0.3) ** 2)) / CELLS**2
thermometers = random.choice(CELLS**2, THERMOMETERS, replace=False)


def simulate(p):
    factors = splu(sum(value * part for value, part in zip(p, PARTS, strict=True)).tocsc())
    return factors.solve(heat), factors


readings = simulate(TRUTH)[0][thermometers] + random.normal(0, ERROR, THERMOMETERS)


def misfit(p):
    return simulate(p)[0][thermometers] - readings


def misfit_and_jacobian(p):
    temperature, factors = simulate(p)
    changes = factors.solve(np.column_stack([-part @ temperature for part in PARTS]))
    return temperature[thermometers] - readings, changes[thermometers]


guess = np.array([1.0, 0.1, 1.0, 5.0])
fit = taofw.least_squares(misfit_and_jacobian, guess, jac=True, lower=1e-3)
# A simulator without derivatives; -tao_checkpoint FILE -tao_resume would let it survive a kill.
black_box = taofw.least_squares(misfit, guess, lower=1e-3, method="tao_dfls")
for result in (fit, black_box):
    print(result)
    if not result.success:
        raise SystemExit(result.message)
print("standard errors from the truth:", np.round((fit.x - TRUTH) / fit.standard_errors, 1))
