"""The progress bar of long eager calls."""

import sys
from typing import Any

# How long one call should take while a progress bar, or Ctrl-C, waits for it.
SECONDS_PER_CALL = 0.25


def progress_bar(total: int | None, unit: str, show: bool | None) -> Any:
    """A tqdm bar. With ``show=None`` it appears after a second, on a terminal or in a notebook."""
    from tqdm.auto import tqdm

    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        unit=unit,
        unit_scale=True,
        leave=False,
        delay=1 if show is None else 0,
        disable=not (is_watched if show is None else show),
    )
