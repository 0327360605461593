"""Analysis schemes. They see arrays, and never a file or a process."""

from dacoupler.schemes.base import Block, Increments, Innovations, Scheme, Update

__all__ = ["Block", "Increments", "Innovations", "Scheme", "Update"]
