"""Horizontal interpolation. On every kind of grid a field that is linear in the coordinates comes out exactly."""

from functools import lru_cache

from dacoupler.observations.locators.curvilinear import Curvilinear
from dacoupler.observations.locators.mesh import Mesh
from dacoupler.observations.locators.rectilinear import Rectilinear, is_global
from dacoupler.observations.locators.stencil import Locator, Stencil, along_axis
from dacoupler.state.grid import Grid

__all__ = ["Stencil", "along_axis", "is_global", "locator_for"]


@lru_cache(maxsize=32)
def locator_for(grid: Grid) -> Locator:
    if len(grid.sizes) == 2 and any(len(each.dims) == 2 for each in grid.coordinates):
        return Curvilinear(grid)
    return Mesh(grid) if sum(bool(each.dims) for each in grid.coordinates) > len(grid.sizes) else Rectilinear(grid)
