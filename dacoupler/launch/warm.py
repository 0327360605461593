"""Runs a Python script in a forked process as `python script.py` would, but without the wait for its imports.

The server imports the installed libraries that the script and its local modules name. It only compiles the user's
own code; that runs in the children alone.
"""

import ast
import atexit
import builtins
import gc
import importlib
import importlib.util
import os
import site
import sys
import sysconfig
import traceback
from collections.abc import Sequence
from contextlib import redirect_stderr, suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

from dacoupler.launch.imports import imports_in, local_files

# These start threads, devices or MPI when imported, which no fork survives; or importing them is all that they do.
_NEVER_WARM = frozenset(
    {
        "mpi4py",
        "petsc4py",
        "firedrake",
        "dolfinx",
        "tensorflow",
        "jax",
        "cupy",
        "pycuda",
        "this",
        "antigravity",
        "__main__",
    }
)


class WarmScript:
    def __init__(self, path: Path) -> None:
        self._folder = path.resolve().parent
        self._installed = tuple(
            {
                sysconfig.get_path("stdlib"),
                sysconfig.get_path("platstdlib"),
                site.getusersitepackages(),
                *site.getsitepackages(),
            }
        )
        self._compiled: dict[str, CodeType] = {}
        self._seen: set[Path] = set()
        self._imported: list[str] = []
        self._local_names = {each.name.removesuffix(".py") for each in self._folder.iterdir() if _is_module(each)}
        # A local module with the name of a standard one changes what the libraries themselves import.
        self._must_start_cold = bool(self._local_names & sys.modules.keys() - {"__main__"})
        self._scan(path)
        _start_netcdf()

    def _scan(self, path: Path) -> None:
        if path in self._seen:
            return
        self._seen.add(path)
        try:
            tree = ast.parse(path.read_bytes(), str(path))
            self._compiled[str(path)] = compile(tree, str(path), "exec", dont_inherit=True)
        except (OSError, SyntaxError, ValueError):
            return  # The child meets the same fault, and reports it in its log.
        self._must_start_cold |= _sets_up_before_importing(tree)
        for name, level in imports_in(tree):
            if level or name.partition(".")[0] in self._local_names:
                for local in local_files(path.parents[level - 1] if level else self._folder, name):
                    self._scan(local)
            elif not self._must_start_cold:
                self._import_if_installed(name)

    def _import_if_installed(self, name: str) -> None:
        top = name.partition(".")[0]
        with suppress(Exception, SystemExit), Path(os.devnull).open("w") as nowhere, redirect_stderr(nowhere):
            spec = None if top in _NEVER_WARM else importlib.util.find_spec(top)
            if spec and spec.origin and (not spec.has_location or spec.origin.startswith(self._installed)):
                importlib.import_module(name)

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        """As an import hook, serves local modules from the code that the server compiled."""
        if name.partition(".")[0] not in self._local_names or name in sys.builtin_module_names:
            return None
        self._imported.append(name)
        spec = PathFinder.find_spec(name, path, target)
        if spec and spec.origin in self._compiled:
            spec.loader = _Precompiled(name, spec.origin, self._compiled[spec.origin])
        return spec

    def run(self, arguments: Sequence[str]) -> int:
        """In the child. Returns the exit status."""
        if self._must_start_cold or arguments[0] not in self._compiled or _server_has_unforkable_library():
            os.execv(sys.executable, [sys.executable, *arguments])
        for name in ("random", "numpy.random"):
            if name in sys.modules:
                sys.modules[name].seed()
        main = sys.modules["__main__"] = ModuleType("__main__")
        vars(main).update(__file__=arguments[0], __cached__=None, __builtins__=builtins)
        sys.argv = list(arguments)
        sys.path.insert(0, str(self._folder))
        sys.meta_path.insert(0, self)
        status = _execute(self._compiled[arguments[0]], main)
        _shut_down([main, *map(sys.modules.get, self._imported)])
        return status


class _Precompiled(SourceFileLoader):
    def __init__(self, name: str, path: str, code: CodeType) -> None:
        super().__init__(name, path)
        self._code = code

    def get_code(self, fullname: str) -> CodeType:
        return self._code


def _start_netcdf() -> None:
    """The library sets itself up at its first uses, which would otherwise fall to every child."""
    if library := sys.modules.get("netCDF4"):
        with suppress(Exception), library.Dataset("warm", "w", format="NETCDF3_CLASSIC", memory=1) as file:
            file.createDimension("x", 2)
            for variable in (file.createVariable("a", "f8", ("x",)), file.createVariable("b", "f8")):
                for _ in range(10):
                    variable[...] = variable[...] * 0 + 1


def _server_has_unforkable_library() -> bool:
    """One may have come in through another library."""
    return "mpi4py.MPI" in sys.modules


def _is_module(path: Path) -> bool:
    return path.suffix == ".py" or os.access(path / "__init__.py", os.R_OK)


def _sets_up_before_importing(tree: ast.Module) -> bool:
    """Libraries read the environment as they are imported, so a script that sets it first needs them fresh."""
    has_set = False
    for statement in tree.body:
        if isinstance(statement, ast.Import | ast.ImportFrom):
            names = [name.partition(".")[0] for name, _ in imports_in(statement)]
            if has_set and any(name not in sys.stdlib_module_names for name in names):
                return True
        elif not isinstance(statement, ast.FunctionDef | ast.ClassDef):
            text = ast.unparse(statement)
            is_assignment = isinstance(statement, ast.Assign) and "environ[" in ast.unparse(statement.targets[0])
            has_set |= is_assignment or "environ.setdefault(" in text or "environ.update(" in text
    return False


def _execute(code: CodeType, main: ModuleType) -> int:
    try:
        exec(code, vars(main))
    except SystemExit as request:
        if request.code is None or isinstance(request.code, int):
            return (request.code or 0) & 0xFF
        print(request.code, file=sys.stderr)
        return 1
    except BaseException as error:
        # The first frame is this function's, which a cold start would not show.
        traceback.print_exception(error.with_traceback(error.__traceback__ and error.__traceback__.tb_next))
        return 1
    return 0


def _shut_down(modules: Sequence[object]) -> None:
    """The steps of the interpreter's own exit that a script can notice, such as closing the files that it left open."""
    if "threading" in sys.modules:
        sys.modules["threading"]._shutdown()
    atexit._run_exitfuncs()
    for module in modules:
        names = vars(module) if isinstance(module, ModuleType) else {}
        # Objects go before the modules and functions that their finalizers may need.
        for name in reversed([*names]):
            if (
                not name.startswith("__")
                and not isinstance(names[name], ModuleType | type)
                and not callable(names[name])
            ):
                names[name] = None
    gc.collect()
    for stream in (sys.stdout, sys.stderr):
        with suppress(Exception):
            stream.flush()
