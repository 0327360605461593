"""The analysis as a process of its own, which stays up from cycle to cycle.

It is sent the context and then one task after another, and ends when its pipe closes. It keeps nothing that a result
depends on, so a resumed run is none the different.
"""

import gc
import os
import pickle
import sys

from dacoupler.analysis.step import analyze
from dacoupler.analysis.workers import reuse_memory
from dacoupler.errors import CouplerError


def serve(requests: int, replies: int) -> None:
    reuse_memory()
    with os.fdopen(requests, "rb") as incoming, os.fdopen(replies, "wb") as outgoing:
        try:
            context = pickle.load(incoming)
            gc.freeze()
            while incoming.peek(1):
                pickle.dump(analyze(context, pickle.load(incoming)), outgoing, pickle.HIGHEST_PROTOCOL)
                outgoing.flush()
        except (CouplerError, OSError, MemoryError) as error:
            sys.exit(str(error) or "there is not enough memory.")
