"""What the caller of `read` asked for, in the form that every format's reader receives."""

from dataclasses import dataclass, field

from jaxmort.messages import InputError, unknown


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of `read`, and the populations that the readers have come across so far."""

    populations: tuple[str, ...] | None = None
    table: str | None = None
    grid: str | None = None
    cohort: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    offered: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        if self.populations == ():
            raise InputError("The list of populations is empty. Name at least one, or leave it out for all.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")

    def wants(self, population: str) -> bool:
        """Whether to read a population. Its name is kept, to list the choices after a wrong one."""
        self.offered.add(population)
        return self.populations is None or population in self.populations

    def check_found(self) -> None:
        """Raise if a population was asked for that no reader came across."""
        for name in self.populations or ():
            if name not in self.offered:
                raise unknown("population", name, sorted(self.offered))
