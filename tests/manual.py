"""Follows a page of the manual as a reader would."""

import os
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from support import ROOT

_FENCE = re.compile(
    r'^```(?P<language>\w*)(?: title="(?P<title>[^"]+)")?\n(?P<text>.*?)^```$', re.MULTILINE | re.DOTALL
)


@dataclass(frozen=True)
class Block:
    language: str
    title: str | None  # the name of the file that the block shows
    text: str

    @property
    def lines(self):
        """Those that are neither blank nor comments."""
        return [line for line in self.text.splitlines() if line.strip() and not line.lstrip().startswith("#")]


def blocks(page):
    """The fenced blocks of a page, which is named from the checkout's root."""
    return [Block(**found.groupdict()) for found in _FENCE.finditer((ROOT / page).read_text(encoding="utf-8"))]


def follow(page, *, skip=None, links=("adapters", "configs", "docs")):
    """Run the `sh` blocks in one shell, and save each block that has a title as that file. Returns what was printed.

    The working folder stands in for the checkout, with links to its folders `links`. Lines of commands that match the
    pattern `skip`, such as those that install, are left out.
    """
    for name in links:
        Path(name).symlink_to(ROOT / name)
    script = []
    for block in blocks(page):
        if block.title:
            script.append(f"cat > '{block.title}' <<'END OF FILE'\n{block.text}END OF FILE")
        elif block.language == "sh":
            script += [line for line in block.text.splitlines() if not (skip and re.search(skip, line))]
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = ["bash", "-euxo", "pipefail", "-c", "\n".join(script)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
