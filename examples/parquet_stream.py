"""Bootstraps revenue for each visit from a Parquet file, reading it once, a batch at a time."""

import pathlib
import tempfile

import numpy as np
import pyarrow as pa
from pyarrow import parquet

import jboot


def write_orders(path: pathlib.Path, n_rows: int) -> None:
    """Simulated customers, with a true revenue of 5 for each visit."""
    rng = np.random.default_rng(0)
    visits = 1 + rng.poisson(3, n_rows)
    columns = {"region": rng.choice(["north", "south"], n_rows), "visits": visits, "revenue": rng.gamma(visits, 5)}
    parquet.write_table(pa.table(columns), path, row_group_size=100_000)


def main(n_rows: int = 1_000_000) -> jboot.Result:
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder) / "orders.parquet"
        write_orders(path, n_rows)
        with parquet.ParquetFile(path) as orders:
            result = jboot.bootstrap_stream(
                0,
                lambda batch: (batch["revenue"], batch["visits"]),
                orders.iter_batches(),
                finalize=lambda means: {"revenue for each visit": means[0] / means[1]},
            )
    print(result.summary())
    return result


if __name__ == "__main__":
    main()
