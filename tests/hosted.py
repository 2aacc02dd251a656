"""Components as the core builds them, for tests that drive one directly."""

import numpy as np

import taofw
import taofw.plugin


class _Started(Exception):  # noqa: N818
    pass


def hosted(build, fun=np.sum, x0=(0.0,), options="", **application):
    """What `build(setup)` returns, reset and with its problem's start evaluated."""

    class Host(taofw.plugin.Method):
        solves = taofw.plugin.Solves.BOUNDED
        inner_products = "any"
        step = None

        def __init__(self, setup):
            super().__init__(setup)
            self.part = build(setup)

        def start(self, problem):
            raise _Started(self.part)

    class Plugin:
        @taofw.plugin.hookimpl
        def taofw_methods(self):
            return {"tao_host": Host}

    app = taofw.Application(
        np.array(x0, dtype=float), objective=fun, finite_differences=True, **application
    )
    taofw.plugin.register(plugin := Plugin())
    try:
        taofw.Solver("host", options=options).solve(app)
    except _Started as started:
        return started.args[0]
    finally:
        taofw.plugin.unregister(plugin)
    raise AssertionError("the solve ended before the method started")
