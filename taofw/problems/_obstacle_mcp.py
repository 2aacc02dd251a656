"""The obstacle problem as a linear complementarity problem."""

from taofw._problem.application import Application
from taofw.problems._affine import affine_mcp
from taofw.problems._obstacle import obstacle


def obstacle_mcp(size: int = 100, dimensions: int = 2) -> Application:
    """Obstacle problem as an MCP: F is the net force on the membrane, on `size` points an axis."""
    energy = obstacle(size, dimensions)
    app = affine_mcp(energy.matrix, energy.linear_term, energy.lower)
    app.grid = energy.grid
    return app
