"""What differs between batch systems, beyond what dask-jobqueue knows of them."""

import getpass
import math
import shlex
import sys
from collections.abc import Mapping
from dataclasses import astuple, dataclass, field

from dask_jobqueue.core import Job
from dask_jobqueue.lsf import LSFJob
from dask_jobqueue.pbs import PBSJob
from dask_jobqueue.sge import SGEJob
from dask_jobqueue.slurm import SLURMJob

from dacoupler.launch.cluster.plan import Plan
from dacoupler.launch.cluster.security import TlsFiles

# How long a worker looks for a scheduler that is not there.
_DEATH_SECONDS = 60


@dataclass(frozen=True)
class Queue:
    job: type[Job]
    lister: tuple[str, ...]  # followed by a user's name, prints a line for each unfinished job, with its number first
    account_key: str = "account"
    walltime: str = "{hours:02}:{minutes:02}:{seconds:02}"
    options: Mapping[str, object] = field(default_factory=dict)

    @property
    def listing(self) -> list[str]:
        return [*self.lister, getpass.getuser()]

    def worker_job(self, plan: Plan, name: str, scheduler: str, tls: TlsFiles | None) -> Job:
        """dask-jobqueue pastes its arguments into the script as they are, so they are quoted here."""
        spec = plan.spec
        arguments = ["--tls", *map(str, astuple(tls))] if tls else []
        return self.job(
            scheduler=shlex.quote(scheduler),
            name=name,
            job_name="dacoupler",
            cores=plan.cores,
            processes=1,
            memory=spec.memory or f"{2 * plan.cores}GiB",
            walltime=self._spelled(math.ceil(float(spec.walltime))),
            queue=spec.queue,
            interface=spec.interface,
            job_extra_directives=list(spec.directives) or None,
            job_script_prologue=list(spec.prologue) or None,
            # A header has no portable way to quote a path, so the job is submitted from the folder for its logs.
            log_directory=".",
            python=f"exec {shlex.quote(sys.executable)} -P",
            worker_command="dacoupler.launch.cluster.worker",
            worker_extra_args=[*map(shlex.quote, arguments)],
            death_timeout=_DEATH_SECONDS,
            **{self.account_key: spec.account, **self.options},
        )

    def _spelled(self, seconds: int) -> str:
        if "seconds" not in self.walltime:
            seconds += -seconds % 60
        return self.walltime.format(hours=seconds // 3600, minutes=seconds // 60 % 60, seconds=seconds % 60)


QUEUES = {
    "slurm": Queue(SLURMJob, ("squeue", "--all", "--noheader", "--format=%i", "--user")),
    "pbs": Queue(PBSJob, ("qstat", "-u")),
    "lsf": Queue(LSFJob, ("bjobs", "-u"), "project", "{hours:02}:{minutes:02}"),
    # Grid Engine ignores the script's first line unless it is told the shell.
    "sge": Queue(SGEJob, ("qstat", "-u"), "project", options={"shebang": "#!/bin/bash\n#$ -S /bin/bash"}),
}
