"""The progress bar."""

from typing import Any


def progress_bar(shown: bool, **options: Any) -> Any:
    """`options` are tqdm's."""
    if shown:
        from tqdm.auto import tqdm  # warns in a notebook that has no widgets
    else:
        from tqdm import tqdm
    return tqdm(disable=not shown, **options)
