import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

import taofw
from taofw import Reason


@pytest.fixture
def app(program):
    def both(app, x, g, scale):
        g[:] = scale * rosen_der(x)
        return scale * rosen(x)

    def hessian(app, x, H, Hpre, scale):
        H[:] = scale * rosen_hess(x)
        return 0

    app, H = taofw.TaoApplicationCreate(None), np.empty((2, 2))
    taofw.TaoAppSetInitialSolutionVec(app, np.array([-1.2, 1.0]))
    taofw.TaoAppSetObjectiveAndGradientRoutine(app, both, 2.0)
    taofw.TaoAppSetHessianMat(app, H, H)
    taofw.TaoAppSetHessianRoutine(app, hessian, 2.0)
    return app


def test_a_program_from_start_to_end(app, capsys):
    taofw.TaoInitialize(3, ["program", "-tao_method", "tao_ntr"], None, None)
    tao = taofw.TaoCreate(None, "tao_lmvm")
    taofw.TaoSetGradientTolerances(tao, 1e-9, 0, 0)
    taofw.TaoSetOptions(app, tao)
    x = taofw.TaoAppGetSolutionVec(app)
    result = taofw.TaoSolveApplication(app, tao)
    nit, f, gnorm, cnorm, _, reason = taofw.TaoGetSolutionStatus(tao)
    assert taofw.TaoGetMethod(tao) == "tao_ntr"
    assert reason == taofw.TaoGetTerminationReason(tao) == Reason.CONVERGED_ATOL
    assert x == pytest.approx([1, 1]) and np.array_equal(x, taofw.TaoGetSolution(tao))
    assert np.array_equal(taofw.TaoGetGradient(tao), 2 * rosen_der(x))
    assert (nit, f, cnorm) == (result.nit, 2 * rosen(x), 0) and gnorm <= 1e-9
    assert taofw.TaoGetConvergenceHistory(tao).gnorm[-1] == gnorm
    taofw.TaoView(tao)
    assert "KSP: stcg" in capsys.readouterr().out
    taofw.TaoDestroy(tao)
    taofw.TaoAppDestroy(app)
    with pytest.raises(taofw.TaoError, match="not solved"):
        taofw.TaoGetSolution(tao)
    with pytest.raises(taofw.TaoError, match="no solution vector"):
        taofw.TaoAppGetSolutionVec(app)
    taofw.TaoFinalize()


@pytest.mark.parametrize(
    ("setter", "values", "reason"),
    [
        (taofw.TaoSetMaximumIterates, [2], Reason.DIVERGED_MAXITS),
        (taofw.TaoSetMaximumFunctionEvaluations, [5], Reason.DIVERGED_MAXFCN),
        (taofw.TaoSetFunctionLowerBound, [1.0], Reason.CONVERGED_MINF),
        (taofw.TaoSetTrustRegionTolerance, [1e-2], Reason.CONVERGED_TRTOL),
        (taofw.TaoSetTolerances, [1e-4, 0, 0, 0], Reason.CONVERGED_ATOL),
    ],
)
def test_setters_take_effect_and_check_their_range(app, setter, values, reason):
    tao = taofw.TaoCreate(None, "tao_lmvm")
    setter(tao, *values)
    assert taofw.TaoSolveApplication(app, tao).reason == reason
    with pytest.raises(ValueError, match="takes"):
        setter(tao, np.nan)


def test_tolerances_are_read_under_the_prefix(program):
    taofw.TaoInitialize("-my_tao_frtol 0.5")
    tao = taofw.TaoCreate(None, taofw.TAO_NULL)
    taofw.TaoSetTolerances(tao, 1e-3, 1e-4, 1e-5, None)
    assert taofw.TaoGetTolerances(tao) == (1e-3, 1e-4, 1e-5, 0)
    taofw.TaoSetOptionsPrefix(tao, "my_")
    assert taofw.TaoGetTolerances(tao) == (1e-3, 0.5, 1e-5, 0)


def test_method_memory_and_radius(app):
    tao, radii = taofw.TaoCreate(None, "tao_lmvm"), []
    taofw.TaoLMVMSetSize(tao, 9)
    taofw.TaoSetMaximumIterates(tao, 1)
    taofw.TaoSolveApplication(app, tao)
    assert "-tao_lmm_vectors 9" in tao.view()
    taofw.TaoSetMethod(tao, "tao_tron")
    taofw.TaoSetTrustRegionRadius(tao, 0.125)
    assert taofw.TaoGetTrustRegionRadius(tao) == 0.125
    taofw.TaoSelectSubset(tao, "mask")
    taofw.TaoSetMonitor(tao, lambda tao, out: out.append(taofw.TaoGetTrustRegionRadius(tao)), radii)
    taofw.TaoSolveApplication(app, tao)
    assert radii[0] == 0.125 and "-tao_subset_type mask" in tao.view()


def test_monitors_and_a_custom_test_see_the_current_iterate(app):
    def watch(app, seen):
        seen.append(2 * rosen(taofw.TaoAppGetSolutionVec(app)))

    def test(tao, threshold):
        if 2 * rosen(taofw.TaoGetSolution(tao)) < threshold:
            taofw.TaoSetTerminationReason(tao, Reason.CONVERGED_USER)

    tao, seen = taofw.TaoCreate(None, "tao_lmvm"), []
    taofw.TaoAppSetMonitor(app, watch, seen)
    taofw.TaoSetConvergenceTest(tao, test, 0.1)
    result = taofw.TaoSolveApplication(app, tao)
    assert result.reason == Reason.CONVERGED_USER
    assert seen == result.history.fun.tolist() and seen[-1] < 0.1 <= seen[-2]


def test_a_monitors_stop_outlasts_a_test_that_would_go_on(app):
    tao = taofw.TaoCreate(None, "tao_lmvm")
    taofw.TaoSetMonitor(tao, taofw.TaoSetTerminationReason, Reason.DIVERGED_USER)
    taofw.TaoSetConvergenceTest(tao, taofw.TaoSetTerminationReason, Reason.CONTINUE_ITERATING)
    assert taofw.TaoSolveApplication(app, tao).nit == 0


def test_line_search_by_routine(app):
    def exact_enough(tao, x, g, s, f, steps):
        steps.append(min(0.7 ** np.arange(40), key=lambda step: rosen(x + step * s)))
        return steps[-1]

    tao, steps = taofw.TaoCreate(None, "tao_nls"), []
    taofw.TaoSetLineSearch(tao, exact_enough, steps)
    result = taofw.TaoSolveApplication(app, tao)
    assert result.success and result.history.step_length[1 : len(steps) + 1].tolist() == steps
    assert result.nit <= len(steps) + 1  # The stopping test may add a step of its own.


def test_bounds_routine_and_duals(app):
    def bounds(app, lower, upper, ceiling):
        upper[0] = ceiling

    tao = taofw.TaoCreate(None, "tao_tron")
    taofw.TaoAppSetVariableBoundsRoutine(app, bounds, 0.5)
    assert taofw.TaoSolveApplication(app, tao).x == pytest.approx([0.5, 0.25])
    assert taofw.Solver().solve(app).x == pytest.approx([0.5, 0.25])
    lower_duals, upper_duals = taofw.TaoGetDualVariables(tao)
    assert not lower_duals.any() and upper_duals == pytest.approx([2, 0], abs=1e-5)


def test_complementarity_without_a_start():
    def function(app, x, F, target):
        F[:] = x**3 + x - target

    def jacobian(app, x, J, Jpre, ctx):
        J[:] = np.diag(3 * x**2 + 1)

    app, J = taofw.TaoApplicationCreate(), np.empty((3, 3))
    taofw.TaoAppSetFunctionVec(app, np.empty(3))
    taofw.TaoAppSetConstraintRoutine(app, function, np.array([-1, 2, 30]))
    taofw.TaoAppSetJacobianMat(app, J, J)
    taofw.TaoAppSetJacobianRoutine(app, jacobian)
    taofw.TaoAppSetVariableBounds(app, 0, 2)
    assert taofw.TaoSolveApplication(app, taofw.TaoCreate(None, "tao_ssils")).success
    assert taofw.TaoAppGetSolutionVec(app) == pytest.approx([0, 1, 2], abs=1e-8)


def test_separate_routines_and_misuse():
    app = taofw.TaoApplicationCreate()
    with pytest.raises(TypeError, match="receives the solution"):
        taofw.TaoAppSetInitialSolutionVec(app, np.array([1, 2]))
    taofw.TaoAppSetInitialSolutionVec(app, [0, 0])
    taofw.TaoAppSetObjectiveRoutine(app, lambda app, x, ctx: rosen(x))
    taofw.TaoAppSetGradientRoutine(app, lambda app, x, g, ctx: np.copyto(g, rosen_der(x)))
    tao = taofw.TaoCreate()
    with pytest.raises(TypeError, match="TaoCreate"):
        taofw.TaoSolveApplication(tao, app)
    with pytest.raises(ValueError, match="did you mean tao_lmvm"):
        taofw.TaoSetMethod(tao, "tao_lmvn")
    taofw.TaoSolveApplication(app, tao)
    assert taofw.TaoAppGetSolutionVec(app) == pytest.approx([1, 1])
