"""Run the notebooks at full size, and store their pictures in them.

python scripts/run_notebooks.py notebooks/*.ipynb
"""

import argparse

import nbclient
import nbformat


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("notebooks", nargs="+")
    for path in parser.parse_args().notebooks:
        notebook = nbformat.read(path, 4)
        metadata = dict(notebook.metadata)  # running would add this machine's
        nbclient.execute(notebook, timeout=1800, record_timing=False)
        notebook.metadata = nbformat.from_dict(metadata)
        nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
