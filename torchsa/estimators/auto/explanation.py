"""What a call of `Auto` did at each line, and what that cost."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from torchsa.core.lines import Line
from torchsa.running.tables import Table, Tabular

# The method and the reason of a jump whose margin is made of atoms.
JOINED = "flips", "its steps are joined"


class ExplanationRow(NamedTuple):
    """The draws or the jumps of one line.

    Attributes:
        site: The draw's name or family, or the jump's operation.
        line: The user's line.
        method: How it was differentiated.
        why: The reason, in words.
        times: How often the run came there.
        replays: The replays that it took, for each replication.
    """

    site: str
    line: Line
    method: str
    why: str
    times: int = 1
    replays: float = 0.0


@dataclass(repr=False)
class Explanation(Tabular):
    """Print it, or show it in a notebook.

    Attributes:
        rows: One for each line's draws, and then one for each line's jumps.
        replications: The replications of the call.
        evaluations: All that it ran, replays and guards included.
    """

    rows: list[ExplanationRow]
    replications: int
    evaluations: int

    def _table(self) -> Table:
        cells = [
            (row.site, str(row.line), row.method, row.why, f"{row.times:,}", f"{row.replays:.3g}")
            for row in self.rows
        ]
        note = (
            f"Replays are for each replication. The call ran {self.evaluations:,} in all for its "
            f"{self.replications:,}."
        )
        return Table(("site", "line", "method", "why", "times", "replays"), cells, [note], left=4)


def merged(rows: Iterable[ExplanationRow]) -> list[ExplanationRow]:
    """With the visits of a loop added up."""
    found: dict[tuple[object, ...], ExplanationRow] = {}
    for row in rows:
        if earlier := found.get(row[:4]):
            row = row._replace(times=earlier.times + 1, replays=earlier.replays + row.replays)
        found[row[:4]] = row
    return list(found.values())
