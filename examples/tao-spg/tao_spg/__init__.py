"""A third-party plugin. Parts are named as text, so a module loads only when it is chosen."""

from taofw.plugin import hookimpl


@hookimpl
def taofw_methods() -> dict[str, str]:
    return {"tao_spg": "tao_spg.spg:Spg"}


@hookimpl
def taofw_line_searches() -> dict[str, str]:
    return {"gll": "tao_spg.gll:Gll"}


@hookimpl
def taofw_ksps() -> dict[str, str]:
    return {"cr": "tao_spg.cr:ConjugateResiduals"}


@hookimpl
def taofw_monitors() -> dict[str, str]:
    return {"rate": "tao_spg.rate:Rate"}
