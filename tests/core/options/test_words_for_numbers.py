"""PETSc's default, decide, determine and unlimited."""

import pytest

import taofw
from taofw.problems import bearing, rosenbrock


def iterations(options, limit=None):
    tao = taofw.TaoCreate(None, "tao_lmvm")
    taofw.TaoSetMaximumIterates(tao, limit)
    tao.set_options(options)
    return tao.solve(rosenbrock(2)).nit


@pytest.mark.parametrize("word", ["default", "PETSC_DEFAULT", "decide", "petsc_determine"])
@pytest.mark.parametrize("name", ["max_its", "gatol", "lmm_vectors", "max_funcs", "ls_ftol"])
def test_these_leave_the_default(name, word):
    assert iterations(f"-tao_{name} {word}") == iterations("")


def test_default_keeps_what_the_program_set_and_determine_does_not():
    assert iterations("-tao_max_its default", 3) == 3
    assert iterations("-tao_max_its determine", 3) == iterations("") > 3


def test_the_manuals_setters_take_them_too():
    tao = taofw.TaoCreate()
    taofw.TaoSetTolerances(tao, 0.5, 0.25)
    taofw.TaoSetTolerances(tao, "default", "determine")
    assert taofw.TaoGetTolerances(tao) == (0.5, 0, 0, 0)


@pytest.mark.parametrize("name", ["max_its", "max_funcs", "max_time", "ls_maxfev", "ls_stepmax"])
def test_a_limit_may_be_unlimited(name):
    assert iterations(f"-tao_{name} PETSC_UNLIMITED") == iterations("")


def test_unlimited_lifts_the_programs_limit():
    assert iterations("-tao_max_its unlimited", 3) == iterations("")
    options = "-tao_tron_max_faces unlimited -tao_tron_max_pgits unlimited"
    assert taofw.Solver("tron", options=options).solve(bearing(5)).success


@pytest.mark.parametrize("option", ["gatol unlimited", "fmin unlimited", "monitor default"])
def test_where_a_word_has_no_clear_meaning_it_is_refused(option):
    with pytest.raises(taofw.InputError, match=option.split()[1]):
        iterations(f"-tao_{option}")
