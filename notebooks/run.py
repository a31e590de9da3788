"""Runs the notebooks from top to bottom. With --store, their outputs are saved in them.

A BootstrapWarning is an error, so a cell that shows one on purpose must catch it.
"""

import argparse
import pathlib
import time

import nbformat
from nbclient import NotebookClient

# The kernel runs this before the first cell. PYTHONWARNINGS cannot name a category from an installed package.
STRICT = "import warnings, jboot; warnings.simplefilter('error', jboot.BootstrapWarning); del warnings, jboot"


def main() -> None:
    folder = pathlib.Path(__file__).parent
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--store", action="store_true")
    parser.add_argument("paths", nargs="*", type=pathlib.Path, default=sorted(folder.glob("*.ipynb")))
    arguments = parser.parse_args()
    for path in arguments.paths:
        notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
        NotebookClient(
            notebook,
            timeout=600,
            kernel_name="python3",
            extra_arguments=[f"--IPKernelApp.exec_lines={STRICT}"],
            record_timing=False,
        ).execute()
        if arguments.store:
            for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
                # Progress bars redraw their line with carriage returns, and leave nothing worth keeping.
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr" or "\r" not in out.text]
            nbformat.write(notebook, path)
        print(f"{path.name} ran in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
