"""The keys of an experiment's `launcher`."""

from typing import Literal

from dacoupler.section import Section


class LauncherSpec(Section):
    name: Literal["local"] = "local"
    prefix: tuple[str, ...] = ()
    """Arguments that go before each member's command, such as [srun, -n, 4]."""
