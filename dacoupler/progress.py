"""How a run tells its caller what is going on."""


class Progress:
    """This one is silent."""

    def note(self, text: str) -> None:
        """Something that the user should know."""

    def begin(self, done: int, total: int) -> None:
        """The cycles are about to start."""

    def advance(self, done: int, reached: str) -> None:
        """A cycle has been committed."""

    def iterate(self, done: int, most: int | None, cost: float) -> None:
        """A scheme has run the window again. The forecast itself is iteration 0."""
