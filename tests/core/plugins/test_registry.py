import os
import subprocess
import sys
import types

import pytest
import reference_method

import taofw
from taofw import InputError, TaoError, TaoWarning
from taofw.plugin import Recommendation, hookimpl


def plugin(**hooks):
    return types.SimpleNamespace(**{name: hookimpl(hook) for name, hook in hooks.items()})


def solve(**arguments):
    return taofw.minimize(lambda x: (x @ x, 2 * x), [1.0, 3.0], jac=True, **arguments)


@pytest.mark.parametrize("name", ["tao_lmvm", "lmvm", "LMVM", "Tao_Lmvm"])
def test_method_names(name):
    assert solve(method=name).method == "tao_lmvm"


def test_two_claims_on_a_name_are_reported_and_both_stay_reachable(plug):
    with pytest.warns(TaoWarning, match="tao-unconstrained and rival both claim the method tao_cg"):
        plug(plugin(taofw_methods=lambda: {"cg": reference_method.Descent}), "rival")
    with pytest.raises(InputError, match="rival/tao_cg"):
        solve(method="cg")
    assert all(solve(method=name).success for name in ("rival/cg", "tao-unconstrained/cg", "lmvm"))


def test_a_method_that_cannot_be_imported_is_named_and_passed_over(plug):
    hooks = {
        "taofw_methods": lambda: {"lost": "no_such_module:Lost"},
        "taofw_recommend": lambda traits: Recommendation("lost", 1000),
    }
    plug(plugin(**hooks), "careless")
    with pytest.raises(TaoError, match=r"tao_lost of careless.*no_such_module"):
        solve(method="lost")
    assert solve().method == "tao_lmvm"


def test_a_plugin_whose_advice_fails_is_named_and_passed_over(plug):
    plug(plugin(taofw_recommend=lambda traits: 1 / 0), "careless")
    with pytest.warns(TaoWarning, match="careless.*ZeroDivisionError"):
        assert solve().method == "tao_lmvm"


def test_recommended_options_yield_to_the_user_and_are_reported(plug, descent):
    plug(plugin(taofw_recommend=lambda traits: Recommendation(descent, 99, {"tao_max_its": 1})))
    limited = solve()
    assert (limited.method, limited.nit) == (descent, 1)
    assert "-tao_max_its 1" in str(limited)
    assert solve(options="-tao_max_its 50").success


def test_observers_see_start_iterations_and_end(plug):
    seen = []
    hooks = {
        "taofw_solve_started": lambda method, traits: seen.append((method, traits.size)),
        "taofw_iteration": lambda status: seen.append(status.nit),
        "taofw_solve_finished": lambda result: seen.append(result),
    }
    plug(plugin(**hooks))
    result = solve()
    assert seen == [("tao_lmvm", 2), *range(result.nit + 1), result]


def test_a_wrapper_sees_all_parts_and_may_change_them(plug):
    class Renaming:
        @hookimpl(wrapper=True, specname="taofw_methods")
        def rename(self):
            tables = yield
            kept = [{name: t[name] for name in t if name != "tao_cg"} for t in tables]
            return [*kept, {"tao_added": reference_method.Descent}]

    before = set(taofw.methods())
    plug(Renaming(), "renaming")
    assert set(taofw.methods()) == before - {"tao_cg"} | {"tao_added"}
    assert all(solve(method=name).success for name in ("renaming/added", "tao-unconstrained/lmvm"))


@pytest.mark.parametrize("style", ["wrapper", "hookwrapper"])
def test_a_wrapper_may_overrule_all_advice(plug, style):
    def taofw_recommend(traits):
        outcome = yield
        if style == "hookwrapper":
            outcome.force_result([Recommendation("cg", 1)])
        return [Recommendation("cg", 1)]

    plug(types.SimpleNamespace(taofw_recommend=hookimpl(**{style: True})(taofw_recommend)))
    assert solve().method == "tao_cg"


@pytest.mark.parametrize("stage", ["before", "after", "result"])
def test_a_broken_wrapper_is_named_and_costs_nothing_else(plug, stage):
    def broken():
        assert stage != "before"
        results = yield
        results.clear()
        assert stage != "after"
        return 5

    before = taofw.methods()
    with pytest.raises((AssertionError, TypeError)):
        plug(types.SimpleNamespace(taofw_methods=hookimpl(wrapper=True)(broken)))
    assert taofw.methods() == before
    plug(types.SimpleNamespace(taofw_recommend=hookimpl(wrapper=True)(broken)), "careless")
    with pytest.warns(TaoWarning, match="careless"):
        assert solve().method == "tao_lmvm"


@pytest.mark.parametrize(("order", "chosen"), [("tryfirst", "tao_cg"), ("trylast", "tao_lmvm")])
def test_the_order_of_calls_settles_ties(plug, order, chosen):
    marked = hookimpl(**{order: True})
    rival = types.SimpleNamespace(
        taofw_recommend=marked(lambda traits: Recommendation("cg", 50)),
        taofw_methods=marked(lambda: {"nm": reference_method.Descent}),
    )
    plug(rival, "rival")
    assert solve().method == chosen
    winner = "rival/nm" if order == "tryfirst" else "tao-unconstrained/nm"
    assert solve(method="nm").nfev == solve(method=winner).nfev


@pytest.mark.parametrize(
    "offer",
    [
        Recommendation("ssils", 99),
        Recommendation("gpcg", 99),
        Recommendation("lmvm", 99, {"tao_lmm_vectors": -1}),
        Recommendation("ntr", 99, {"tao_ntr_ksp_type": "cg"}),
    ],
)
def test_advice_that_does_not_fit_is_passed_over(plug, offer):
    plain = solve()
    plug(plugin(taofw_recommend=lambda traits: offer))
    assert (solve().method, solve().nfev) == (plain.method, plain.nfev)


def test_a_bad_option_of_the_user_is_not_blamed_on_the_advice():
    with pytest.raises(InputError, match="tao_lmm_vectors takes"):
        solve(options="-tao_lmm_vectors 0")


@pytest.mark.parametrize(
    "source",
    [
        "raise ImportError('needs a GPU')",
        "from taofw.plugin import hookimpl\n@hookimpl\ndef taofw_methods(): return 1 / 0",
        "from taofw.plugin import hookimpl\n@hookimpl\ndef taofw_methdos(): return {}",
    ],
)
def test_a_broken_distribution_is_named_and_harms_no_other(tmp_path, source):
    info = tmp_path / "tao_broken-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: tao-broken\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[taofw]\nbroken = tao_broken\n")
    (tmp_path / "tao_broken.py").write_text(source)
    program = "import taofw; assert taofw.minimize(lambda x: x @ x, [1.0]).success"
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert run.returncode == 0
    assert b"the plugin broken of tao-broken failed" in run.stderr
