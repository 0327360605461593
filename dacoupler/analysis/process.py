"""The analysis as a process of its own, which stays up from cycle to cycle.

It is sent the context and then one task after another, and ends when its pipe closes. It keeps nothing that a result
depends on, so a resumed run is none the different.
"""

import gc
import os
import pickle
import sys

from threadpoolctl import threadpool_limits

from dacoupler.analysis.step import analyze
from dacoupler.analysis.workers import reuse_memory
from dacoupler.errors import CouplerError
from dacoupler.launch.child import die_with_parent


def serve(requests: int, replies: int) -> None:
    die_with_parent()
    gc.freeze()
    reuse_memory()
    # With one thread in BLAS, the order of its sums does not depend on the machine's cores.
    threadpool_limits(1)
    with os.fdopen(requests, "rb") as incoming, os.fdopen(replies, "wb") as outgoing:
        try:
            context = pickle.load(incoming)
            gc.freeze()
            while incoming.peek(1):
                pickle.dump(analyze(context, pickle.load(incoming)), outgoing, pickle.HIGHEST_PROTOCOL)
                outgoing.flush()
        except (CouplerError, OSError, MemoryError) as error:
            print(str(error) or "there is not enough memory.", file=sys.stderr, flush=True)
            os._exit(1)


def main() -> None:
    serve(*map(int, sys.argv[1:]))
