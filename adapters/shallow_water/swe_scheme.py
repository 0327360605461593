"""One step of the depth-averaged equations.

    ∂h/∂t + ∇·(h u) = 0
    ∂u/∂t + u·∇u = −g ∇(bed + h) − g n² |u| u / h^(4/3)

The free surface follows Casulli's theta method. Advection is explicit and upwind, in the momentum-conserving form of
Stelling and Duinmeijer. Lists hold one field for each direction, x and then y. A `move` is the water that crosses a
face during a step, as a depth in one cell.
"""

import math
from typing import NamedTuple

import numpy as np
from swe_mesh import Direction, Mesh
from swe_surface import SurfaceSolver
from swe_types import Field, Settings

TINY = 1e-30
# The force on a face that runs dry within a step must not all go to the last drop.
MAX_THINNING = 2.0


class Faces(NamedTuple):
    """The flow through one direction's faces at the start of a step. All is zero where they are dry or shut."""

    along: Direction
    flowing: Field
    depth: Field
    velocity: Field
    discharge: Field
    jump: Field  # the level ahead less the level behind


class Guess(NamedTuple):
    """The move through each face if the surface stayed put, its answer to a rise, and what friction leaves of it."""

    move: Field
    coupling: Field
    kept: Field

    def move_with(self, extra_jump: Field) -> Field:
        return self.move - self.coupling * extra_jump


class Scheme:
    def __init__(self, mesh: Mesh, settings: Settings, manning: Field) -> None:
        self._mesh = mesh
        self._settings = settings
        self._surface = SurfaceSolver(mesh)
        self._roughness = [settings.gravity * along.face_mean(manning**2) for along in mesh.directions]

    def step(self, depth: Field, velocities: list[Field], remaining: float) -> tuple[Field, list[Field], float]:
        """Advance by as much of the remaining time as is stable, and tell how much that was."""
        level = self._mesh.bed + depth
        x, y = (self._faces(level, *pair) for pair in zip(self._mesh.directions, velocities, strict=True))
        dt = remaining / max(1, math.ceil(remaining * self._crossing_rate(x, y) / self._settings.courant))

        roughness_x, roughness_y = self._roughness
        guess_x, guess_y = self._guess(x, y, depth, roughness_x, dt), self._guess(y, x, depth, roughness_y, dt)
        rise = self._surface.solve(
            [guess_x.coupling, guess_y.coupling], x.along.gain(guess_x.move) + y.along.gain(guess_y.move)
        )
        wanted = [guess_x.move_with(x.along.difference(rise)), guess_y.move_with(y.along.difference(rise))]
        new_depth, (move_x, move_y) = self._transported(depth, wanted)

        # Balance momentum with the water that really moved. With the guessed velocities, bores would stay a tenth too
        # slow however fine the grid.
        theta, velocities = self._settings.theta, []
        for faces, across, move, cross_move, guess in (
            (x, y.along, move_x, move_y, guess_x),
            (y, x.along, move_y, move_x, guess_y),
        ):
            along = faces.along
            before, after = along.face_mean(depth), along.face_mean(new_depth)
            thinning = before / np.maximum(after, before / MAX_THINNING + TINY)
            push = (theta + (1 - theta) * thinning) * (faces.jump + theta * along.difference(rise))
            advected = _advected(faces, across, move, cross_move, after)
            velocities.append(guess.kept * (advected - push * (self._settings.gravity * dt / along.spacing)))
        return new_depth, velocities, dt

    def _guess(self, faces: Faces, others: Faces, depth: Field, roughness: Field, dt: float) -> Guess:
        gravity, theta = self._settings.gravity, self._settings.theta
        pace = dt / faces.along.spacing
        move, cross_move = faces.discharge * pace, others.discharge * (dt / others.along.spacing)
        advected = _advected(faces, others.along, move, cross_move, faces.along.face_mean(depth))
        frictionless = advected - faces.jump * (gravity * pace)
        kept = _kept_by_friction(faces, others, frictionless, roughness * dt)
        carrying = faces.depth * kept * (theta * pace)
        return Guess(carrying * frictionless + (1 - theta) * move, carrying * (theta * gravity * pace), kept)

    def _faces(self, level: Field, along: Direction, velocity: Field) -> Faces:
        dry_depth = self._settings.dry_depth
        level_ahead = along.ahead(level)
        upwind = np.where(velocity > 0, level, level_ahead) - along.sill
        # A velocity out of a dry cell carries nothing. The face starts from rest, and the higher side may spill over.
        moving = (upwind > dry_depth) & (velocity != 0)
        depth = np.where(moving, upwind, np.maximum(level, level_ahead) - along.sill)
        flowing = (along.passable & (depth > dry_depth)).astype(np.float64)
        depth *= flowing
        velocity = velocity * moving * flowing
        return Faces(along, flowing, depth, velocity, depth * velocity, (level_ahead - level) * flowing)

    def _crossing_rate(self, x: Faces, y: Faces) -> float:
        """Cells crossed per second, at the present speed or at the one that a step in the surface is about to cause."""
        rate = np.zeros_like(x.depth)
        for faces in (x, y):
            fall_speed = np.sqrt(np.abs(faces.jump) * self._settings.gravity)
            speed = np.maximum(np.abs(faces.velocity), fall_speed)
            rate += np.maximum(speed, faces.along.behind(speed)) / faces.along.spacing
        return float(rate.max())

    def _transported(self, depth: Field, wanted: list[Field]) -> tuple[Field, list[Field]]:
        """The new depth and the moves that were granted. A cell gives no more than it holds, and no volume is lost."""
        x, y = self._mesh.directions
        forward, back = [np.maximum(move, 0) for move in wanted], [np.maximum(-move, 0) for move in wanted]
        demand = forward[0] + forward[1] + x.behind(back[0]) + y.behind(back[1])
        given = np.minimum(demand, depth)
        granted = given / np.maximum(demand, TINY)
        depth, moves = depth - given, []
        for axis, along in enumerate((x, y)):
            sent_forward, sent_back = forward[axis] * granted, back[axis] * along.ahead(granted)
            depth += along.behind(sent_forward) + sent_back
            moves.append(sent_forward - sent_back)
        return depth * self._mesh.wet, moves


def _advected(faces: Faces, across: Direction, moves: Field, cross_moves: Field, held: Field) -> Field:
    """Mix the water held around each face with what flows in, which brings the velocity of the face that it left."""
    along, velocity = faces.along, faces.velocity
    lengthwise, sideways = along.cell_mean(moves), along.face_mean(cross_moves)
    inflow, momentum = np.full_like(velocity, TINY), np.zeros_like(velocity)
    for entering, source in (
        (lengthwise, along.behind(velocity)),
        (-along.ahead(lengthwise), along.ahead(velocity)),
        (across.behind(sideways), across.behind(velocity)),
        (-sideways, across.ahead(velocity)),
    ):
        volume = np.maximum(entering, 0)
        inflow += volume
        momentum += volume * (source - velocity)
    # In a film the inflow can at most replace what was there, so that advection makes no new extremes.
    return velocity + momentum / np.maximum(held, inflow)


def _kept_by_friction(faces: Faces, others: Faces, frictionless: Field, roughness_dt: Field) -> Field:
    """The share of the velocity that friction leaves.

    It is the root of s + drag · s² = speed, implicit in the speed too: a film that starts from rest would otherwise
    take its first step without any friction.
    """
    sideways = faces.along.face_mean(others.along.cell_mean(others.velocity))
    speed = np.sqrt(frictionless**2 + sideways**2)
    depth = np.maximum(faces.depth, TINY)
    drag = roughness_dt / (depth * np.cbrt(depth))
    slowing: Field = 0.5 + np.sqrt(0.25 + drag * speed)
    return faces.flowing / slowing
