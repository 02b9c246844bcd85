"""Saving a figure."""

from pathlib import Path

from matplotlib.figure import Figure

from lumigrad.files import atomic, check_suffix

PICTURES = (".png", ".pdf")


def save_figure(figure: Figure, path: str | Path, dpi: float = 130) -> None:
    """Write `.png` or `.pdf`, whole or not at all. The same figure gives the same bytes."""
    suffix = check_suffix(path, PICTURES)
    undated = {"CreationDate": None} if suffix == ".pdf" else None
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=dpi, metadata=undated)
