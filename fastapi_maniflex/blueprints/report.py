"""Collects the problems found in a blueprint, each with its line number."""

from dataclasses import dataclass, field

MAX_PROBLEMS = 100


@dataclass(frozen=True, slots=True)
class Problem:
    """One problem in a file. Printed as `file:line: message`."""

    file: str
    # None if the problem concerns the whole file.
    line: int | None
    message: str

    def __str__(self) -> str:
        return f"{self.file}{'' if self.line is None else f':{self.line}'}: {self.message}"


class BlueprintParseError(Exception):
    """Raised when parsing cannot continue. The reason is already in the report."""


@dataclass
class Report:
    """The problems found so far in one blueprint file."""

    file: str
    problems: list[Problem] = field(default_factory=list)

    def add(self, line: int | None, message: str) -> None:
        """Record a problem. Raise `BlueprintParseError` if there are too many."""
        if len(self.problems) == MAX_PROBLEMS:
            raise self.fatal(None, f"There are more than {MAX_PROBLEMS} problems. Mend these first")
        self.problems.append(Problem(self.file, line, message))

    def fatal(self, line: int | None, message: str) -> BlueprintParseError:
        """Record a problem that stops parsing, and return the exception to raise."""
        self.problems.append(Problem(self.file, line, message))
        return BlueprintParseError()
