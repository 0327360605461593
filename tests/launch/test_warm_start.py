import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from support import raw

from dacoupler.launch.job import Job
from dacoupler.launch.local import LocalLauncher


def run_warm(source, times=1, **modules):
    for name, text in {"script": source, **modules}.items():
        Path(f"{name}.py").write_text(text)
    script = Path("script.py").absolute()
    with LocalLauncher(1, {}, script=script) as launcher:
        statuses = []
        for _ in range(times):
            launcher.submit(Job([str(script), "a b"], Path(), Path("log"), {"TIDE": "ebb"}, warm=True))
            statuses += [ended.status for ended in launcher.wait()]
    return statuses, Path("log").read_text()


@pytest.mark.parametrize(
    "source",
    [
        "import os, sys; print(__name__, __file__, sys.argv, sys.path, os.environ['TIDE'], sys.stdin.read())",
        "import sys; sys.exit('no water')",
        "import sys; sys.exit(7)",
        "def f(): raise KeyError(1)\nf()",
        "def broken(:",
        "import atexit; atexit.register(print, 'bye')",
        "import threading, time; threading.Thread(target=lambda: (time.sleep(0.1), print('late'))).start()",
        "import pickle\nclass A: pass\nprint(type(pickle.loads(pickle.dumps(A()))))",
        "import multiprocessing\ndef f(x): return x * x\n"
        "with multiprocessing.Pool(2) as pool: print(pool.map(f, [2, 3]))",
        "import os, sys\nos.environ['A'] = '1'\nprint('numpy' in sys.modules)\nimport numpy",
    ],
)
def test_a_warm_start_cannot_be_told_from_a_cold_one(source, monkeypatch):
    (status,), log = run_warm(source)
    monkeypatch.setenv("TIDE", "ebb")
    command = [sys.executable, "-u", str(Path("script.py").absolute()), "a b"]
    cold = subprocess.run(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    assert (status, log) == (cold.returncode, cold.stdout)


def test_libraries_are_imported_beforehand_and_local_modules_are_not():
    source = (
        "import sys; print('scipy.linalg' in sys.modules, 'helper' in sys.modules)\n"
        "import helper; helper.calls.append(1); print(helper.calls)"
    )
    _, log = run_warm(source, times=2, helper="from scipy import linalg\ncalls = []\nprint('imported')")
    assert log == "True False\nimported\n[1]\n" * 2


def test_a_local_module_wins_over_a_library_of_its_name():
    assert run_warm("import json, yaml; print(json.NAME, yaml.NAME)", json="NAME = 1", yaml="NAME = 2")[1] == "1 2\n"


def test_files_that_a_script_leaves_open_are_finished():
    source = (
        "import netCDF4\nnote = open('note', 'w'); note.write('kept')\n"
        "d = netCDF4.Dataset('out.nc', 'w'); d.createDimension('x', 2); d.createVariable('h', 'f8', 'x')[:] = 3"
    )
    assert run_warm(source)[0] == [0]
    assert (Path("note").read_text(), raw("out.nc", "h").tolist()) == ("kept", [3, 3])


def test_an_unknown_library_is_imported_by_each_member_and_the_known_ones_that_it_needs_beforehand(monkeypatch):
    monkeypatch.setenv("PYTHONUSERBASE", str(Path("base").absolute()))
    (package := Path(sysconfig.get_path("purelib", "posix_user", {"userbase": "base"}), "ocean")).mkdir(parents=True)
    monkeypatch.setenv("PYTHONPATH", str(package.parent.absolute()))
    (package / "__init__.py").write_text("from .noise import generator")
    (package / "noise.py").write_text("import numpy\ngenerator = numpy.random.default_rng()")
    source = "import sys; print('numpy' in sys.modules); import ocean; print(ocean.generator.random())"
    warm, one, _, other = run_warm(source, times=2)[1].split()
    assert (warm, one != other) == ("True", True)


def test_a_module_that_sets_the_environment_does_so_before_the_libraries_read_it():
    source = "import config, sys; print('numpy' in sys.modules); import numpy"
    assert run_warm(source, config="import os\nif True: os.environ['OMP_NUM_THREADS'] = '2'")[1] == "False\n"


def test_files_that_a_class_or_a_module_elsewhere_leaves_open_are_finished():
    Path("src").mkdir()
    Path("src/wave.py").write_text("class Model:\n    note = open('note', 'w')\nModel.note.write('kept')")
    assert run_warm("import sys; sys.path.insert(0, 'src'); import wave; sys.exit(3)") == ([3], "")
    assert Path("note").read_text() == "kept"
