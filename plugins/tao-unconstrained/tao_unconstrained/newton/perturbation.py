"""The multiple of the identity that tao_nls adds to a Hessian which is not positive definite."""

import attrs

from taofw.plugin import Options, option

_SIZE = "[0, inf)"


@attrs.frozen
class Perturbation(Options):
    """The perturbation of the Hessian."""

    prefix = "tao_nls"

    sval: float = option(0.0, "Its value in the first iteration", within=_SIZE)
    imin: float = option(1e-4, "Least value when it is switched on", within=_SIZE)
    imax: float = option(100.0, "Largest value when it is switched on", within=_SIZE)
    imfac: float = option(0.1, "Between those, it is imfac gnorm", within=_SIZE)
    pmax: float = option(100.0, "Largest value when it grows", within=_SIZE)
    pgfac: float = option(10.0, "Factor by which it grows", within="[1, inf)")
    pmgfac: float = option(0.1, "It grows to at least pmgfac gnorm", within=_SIZE)
    pmin: float = option(1e-12, "When it shrinks below this, it is switched off", within=_SIZE)
    psfac: float = option(0.4, "Factor by which it shrinks", within="[0, 1]")
    pmsfac: float = option(0.1, "It shrinks to at most pmsfac gnorm", within=_SIZE)

    def check(self) -> None:
        self.require_ascending("imin", "imax")

    def raised(self, value: float, gnorm: float, eigenvalue: float) -> float:
        """After trouble. `eigenvalue` estimates the Hessian's lowest, or is NaN."""
        if value > 0:
            return min(self.pmax, max(self.pgfac * value, self.pmgfac * gnorm))
        value = min(max(self.imfac * gnorm, self.imin), self.imax)
        return -eigenvalue if -eigenvalue > value else value

    def lowered(self, value: float, gnorm: float) -> float:
        """After a solve without trouble."""
        value = min(self.psfac * value, self.pmsfac * gnorm)
        return value if value >= self.pmin else 0.0
