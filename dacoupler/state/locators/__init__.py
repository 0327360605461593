"""Horizontal interpolation. On every kind of grid a field that is linear in the coordinates comes out exactly."""

from functools import lru_cache

from dacoupler.state.grid import Grid
from dacoupler.state.locators.connected import Faces, Network, Points
from dacoupler.state.locators.curvilinear import Curvilinear, is_tangled
from dacoupler.state.locators.mesh import triangulation_of
from dacoupler.state.locators.rectilinear import Rectilinear, is_global
from dacoupler.state.locators.stencil import Locator, Stencil, along_axis

__all__ = ["Stencil", "along_axis", "is_global", "locator_for"]


@lru_cache(maxsize=32)
def locator_for(grid: Grid) -> Locator:
    if len(grid.sizes) == 2 and any(len(each.dims) == 2 for each in grid.coordinates):
        return triangulation_of(grid) if is_tangled(grid) else Curvilinear(grid)
    if sum(len(each.dims) for each in grid.coordinates) == len(grid.sizes):
        return Rectilinear(grid)
    if topology := grid.topology:
        return Faces(grid, topology) if topology.cells.shape[1] > 2 else Network(grid, topology)
    return Points(grid) if grid.is_discrete else triangulation_of(grid)
