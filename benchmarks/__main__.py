"""Run benchmarks, each in a fresh process on one thread, and print one table."""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.harness import Row, measure
from teravox_orchestrator.resources import ONE_THREAD

NAMES = sorted(
    path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py")
)
COLUMNS = ("Work", "Ours", "Peer", "Ratio", "Goal", "Error", "Over the limit", "Note")


def misses(row: Row) -> bool:
    return row.goal is not None and row.ratio is not None and row.ratio < row.goal


def cells(row: Row) -> tuple[str, ...]:
    return (
        row.work,
        f"{row.ours:.4g} {row.unit}",
        "" if row.peer is None else f"{row.peer:.4g} {row.unit}, {row.peer_name}",
        "" if row.ratio is None else f"{row.ratio:.2f}",
        "" if row.goal is None else f"{row.goal:.3g} {'MISSED' if misses(row) else 'met'}",
        "" if row.error is None else f"{row.error:.1e}",
        f"{row.ours / row.limit:.2f} × {row.limit_name}" if row.limit else "",
        row.note,
    )


def markdown(rows: list[Row]) -> str:
    table = [COLUMNS, *map(cells, rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, tuple("-" * width for width in widths))
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in table)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--full", action="store_true", help="the papers' true sizes; needs 16 GB")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    os.environ.update(ONE_THREAD)
    rows: list[Row] = []
    broken = False
    for name in arguments.names or NAMES:
        print(f"Measuring {name} …", file=sys.stderr, flush=True)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            try:
                rows += pool.submit(measure, name, arguments.full).result()
            except Exception as error:
                print(f"{name} failed: {error!r}\n{error.__cause__ or ''}", file=sys.stderr)
                broken = True
    print(markdown(rows))
    return int(broken or any(map(misses, rows)))


if __name__ == "__main__":
    sys.exit(main())
