"""Recover the thickness of a journal bearing's oil film from its pressure.

The pressure p >= 0 minimizes the energy of Reynolds' equation, ∫ ½ h³ |∇p|² + h' p, where h is the
thickness around the shaft. That inner solve is a JAX function of h. An outer `minimize` fits h to
noisy measurements of p, and each of its gradients costs one adjoint.

    python examples/film_thickness.py [picture.png]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import taofw

HALF_LENGTH = 10.0
HARMONICS = 12
NOISE = 0.01  # Of the largest pressure.
SPREAD = 0.3  # How large the unknown coefficients are expected to be.


class Bearing:
    """On `around` by `along` points, with the pressure zero on the boundary."""

    def __init__(self, around=48, along=16):
        self.hx, self.hy = 2 * np.pi / (around + 1), 2 * HALF_LENGTH / (along + 1)
        self.angle = self.hx * np.arange(around + 2)
        orders = np.arange(1, HARMONICS + 1)
        phases = np.outer(self.angle, orders)
        waves = [np.cos(phases) / orders**1.5, np.sin(phases) / orders**1.5]
        self.basis = np.column_stack([np.ones_like(self.angle), *waves])
        neighbours = sparse.kronsum(chain(around), chain(along))
        self.pressure = taofw.differentiable(
            taofw.minimize, self.energy, np.zeros((along, around)), lower=0.0, sparsity=neighbours
        )

    def energy(self, p, h):
        padded, cubes = jnp.pad(p, 1), h**3
        around = (cubes[1:] + cubes[:-1]) / 2 * (jnp.diff(padded, axis=1) / self.hx) ** 2
        along = cubes * (jnp.diff(padded, axis=0) / self.hy) ** 2
        wedge = (h[2:] - h[:-2]) / (2 * self.hx) * p
        return self.hx * self.hy * (around.sum() / 2 + along.sum() / 2 + wedge.sum())

    def film(self, coefficients):
        return jnp.exp(self.basis @ coefficients)

    def worn_film(self):
        """An eccentric shaft, with a scar where the pressure builds up."""
        return 1 + 0.5 * np.cos(self.angle) + 0.15 * np.exp(-(((self.angle - 2.0) / 0.35) ** 2))

    def measure(self):
        exact = np.asarray(self.pressure(self.worn_film()))
        deviation = NOISE * exact.max()
        return exact + np.random.default_rng(0).normal(0, deviation, exact.shape), deviation

    def recover(self, measured, deviation, rtol=1e-6):
        """The most probable film, from a start with a fifth of the eccentricity and no scar."""

        def misfit(coefficients):
            errors = (self.pressure(self.film(coefficients)) - measured) / deviation
            return (jnp.sum(errors**2) + jnp.sum((coefficients / SPREAD) ** 2)) / 2

        start = np.zeros(self.basis.shape[1])
        start[1] = 0.1
        both = jax.jit(jax.value_and_grad(misfit))
        result = taofw.minimize(both, start, jac=True, lower=-1, upper=1, rtol=rtol)
        return np.asarray(self.film(start)), np.asarray(self.film(result.x)), result


def chain(size):
    return sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))


def draw(bearing, measured, first, found, file):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.7), layout="constrained")
    left, right = figure.subplots(1, 2)
    degrees = np.degrees(bearing.angle)
    along = np.linspace(-HALF_LENGTH, HALF_LENGTH, measured.shape[0] + 2)
    image = left.pcolormesh(degrees[1:-1], along[1:-1], measured)
    figure.colorbar(image)
    left.set(title=f"Pressure, {NOISE:.0%} noise", xlabel="angle, °", ylabel="along the shaft")
    dry = degrees[1:-1][np.asarray(bearing.pressure(found)).max(axis=0) == 0]
    right.axvspan(dry.min(), 360, color="0.92")
    right.text((dry.min() + 360) / 2, 0.4, "no pressure,\nso no information", ha="center")
    right.plot(degrees, first, ":", color="0.4", label="start")
    right.plot(degrees, bearing.worn_film(), color="black", label="true")
    right.plot(degrees, found, "o", color="#d95f02", markersize=3.5, label="recovered")
    right.set(title="Film thickness", xlabel="angle, °", xlim=(0, 360), ylim=(0.35, 1.6))
    right.legend(loc="upper center", frameon=False)
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    bearing = Bearing()
    measured, deviation = bearing.measure()
    first, found, result = bearing.recover(measured, deviation)
    print(result)
    wet = bearing.angle < np.pi
    print(f"Largest error under pressure: {abs(found / bearing.worn_film() - 1)[wet].max():.1%}")
    if len(sys.argv) > 1:
        draw(bearing, measured, first, found, sys.argv[1])
