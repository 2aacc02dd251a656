import pytest

from taofw.testing import check


@pytest.mark.parametrize("ranks", [None, 2])
def test_conformance(ranks):
    check("tao_spg", ranks=ranks)
