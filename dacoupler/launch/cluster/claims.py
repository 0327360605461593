"""Settles whether a job started on a worker that has fallen silent.

The worker takes the claim before it starts the job, and the keeper takes it on giving the worker up. Only one of them
can, so a job is sent elsewhere only if it has not started and never will.
"""

from pathlib import Path

from dacoupler.errors import RunError


def take(claim: Path) -> bool:
    try:
        claim.touch(exist_ok=False)
    except FileExistsError:
        return False
    except OSError as error:
        raise RunError(f"{claim.parent} cannot be written: {error.strerror}.") from None
    return True
