"""Runs jobs on Dask workers.

    coupler   launcher ── pipes ──┐
                                  keeper ── Dask ── agent ─┬─ fork server ── members
    analysis  mapping ── socket ──┘                        └─ mappers

The keeper is a process of its own, so that it can clean up after a coupler that was killed. It alone imports Dask on
the coupler's host. An agent is our presence inside one worker.
"""
