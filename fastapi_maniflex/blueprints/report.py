"""What is wrong with a blueprint, and where."""

from dataclasses import dataclass, field

MAX_PROBLEMS = 100


@dataclass(frozen=True, slots=True)
class Problem:
    file: str
    # None for a fault of the whole file.
    line: int | None
    message: str

    def __str__(self) -> str:
        return f"{self.file}{'' if self.line is None else f':{self.line}'}: {self.message}"


class Unreadable(Exception):
    """Reading cannot go on. The report says why."""


@dataclass
class Report:
    file: str
    problems: list[Problem] = field(default_factory=list)

    def add(self, line: int | None, message: str) -> None:
        if len(self.problems) == MAX_PROBLEMS:
            raise self.fatal(None, f"There are more than {MAX_PROBLEMS} problems. Mend these first")
        self.problems.append(Problem(self.file, line, message))

    def fatal(self, line: int | None, message: str) -> Unreadable:
        self.problems.append(Problem(self.file, line, message))
        return Unreadable()
