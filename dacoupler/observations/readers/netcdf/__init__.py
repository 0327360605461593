"""Observations in NetCDF: readings at points, or images."""

from collections.abc import Callable
from pathlib import Path

from dacoupler.errors import InputError
from dacoupler.formats import BadFileError
from dacoupler.formats.registry import open_file
from dacoupler.observations.readers.base import Readings, Request, refusal, refuse_options
from dacoupler.observations.readers.netcdf.contents import Contents, contents_of
from dacoupler.observations.readers.netcdf.image import as_image, is_image
from dacoupler.observations.readers.netcdf.points import as_points
from dacoupler.observations.source import TABLE_OPTIONS


def read_netcdf(path: Path, request: Request) -> Readings:
    return _read(path, request, lambda contents: as_image(contents) if is_image(contents) else as_points(contents))


def read_image(path: Path, request: Request) -> Readings:
    return _read(path, request, as_image)


def read_points(path: Path, request: Request) -> Readings:
    return _read(path, request, as_points)


def _read(path: Path, request: Request, interpret: Callable[[Contents], Readings]) -> Readings:
    refuse_options(path, request.source, {"encoding", "timezone", *TABLE_OPTIONS} - {"where"}, "NetCDF")
    with open_file(path, request.format) as file:
        try:
            return interpret(contents_of(file, request))
        except BadFileError:
            raise
        except InputError as error:
            raise refusal(path, None, str(error)) from error
        except (RuntimeError, OSError) as error:
            raise refusal(path, None, f"it is damaged ({error}).") from error
