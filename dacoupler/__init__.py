"""Data assimilation for models that you cannot or will not change."""

__version__ = "0.1.0"
