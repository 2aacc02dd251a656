"""The conformance kit: does a method keep the promises that every solve makes?

    @pytest.mark.parametrize("ranks", [None, 2])
    def test_conformance(ranks):
        taofw.testing.check("tao_mine", ranks=ranks)

docs/plugins.md lists the checks.
"""

from taofw.testing._launch import run_mpi
from taofw.testing._suite import CHECKS, check

__all__ = ["CHECKS", "check", "run_mpi"]
