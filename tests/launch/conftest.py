import pytest
from launch.clusters import HAS_SLURM, SLURM, dask_program

collect_ignore = [] if HAS_SLURM else ["test_slurm.py"]


@pytest.fixture(scope="session")
def dask(tmp_path_factory):
    """Someone else's cluster: two workers of two threads, whose nannies restart them."""
    folder = tmp_path_factory.mktemp("dask")
    workers = ["--nworkers", "2", "--nthreads", "2", "--local-directory", "."]
    with dask_program("scheduler", folder, "--port", "0"), dask_program("worker", folder, *workers):
        yield {"name": "dask", "scheduler_file": str(folder / "scheduler.json")}


@pytest.fixture(scope="module")
def keys(request):
    """The `launcher` section for the name that a test is parametrized with."""
    return request.getfixturevalue("dask") if request.param == "dask" else {"local": {}, "slurm": SLURM}[request.param]
