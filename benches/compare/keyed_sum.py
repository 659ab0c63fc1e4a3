"""The keyed sum as a Bytewax dataflow, with a recovery snapshot each second.

Arguments: the directory of events, a scratch directory.
"""

import json
import sys
import time
from datetime import timedelta
from pathlib import Path

import bytewax.operators as op
from bytewax.connectors.files import DirSource
from bytewax.dataflow import Dataflow
from bytewax.recovery import RecoveryConfig, init_db_dir
from bytewax.testing import TestingSink, run_main

batch_times: list[float] = []


def parse(lines: list[str]) -> list[tuple[str, int]]:
    batch_times.append(time.perf_counter())
    return [(order["user"], order["amount"]) for order in map(json.loads, lines)]


def main(events: Path, scratch: Path) -> None:
    totals: list[tuple[str, int]] = []
    flow = Dataflow("keyed_sum")
    orders = op.flat_map_batch("parse", op.input("orders", flow, DirSource(events)), parse)
    op.output("totals", op.fold_final("sum", orders, int, int.__add__), TestingSink(totals))
    init_db_dir(scratch, 1)
    run_main(flow, epoch_interval=timedelta(seconds=1), recovery_config=RecoveryConfig(scratch))
    for user, total in totals:
        print(user, total)
    print("seconds", batch_times[-1] - batch_times[0])


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
