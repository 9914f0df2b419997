"""One progress bar for terminals and notebooks."""

import warnings
from typing import Any


def progress_bar(total: int, description: str, unit: str, shown: bool) -> Any:
    """A tqdm bar: a widget in a notebook that has widgets, text on standard error elsewhere."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm

    return tqdm(total=total, desc=description, unit=f" {unit}", disable=not shown, dynamic_ncols=True)
