"""Progress bars, in a terminal or a notebook."""

from __future__ import annotations

from typing import Any


def progress_bar(shown: bool, **options: Any) -> Any:
    """A tqdm bar, which does nothing unless it is `shown`."""
    if not shown:
        return _Hidden()
    from tqdm.auto import tqdm

    return tqdm(**options)


class _Hidden:
    """Cheaper than a disabled tqdm, which takes a lock between processes."""

    n = 0

    def __enter__(self) -> _Hidden:
        return self

    def __exit__(self, *_: Any) -> None:
        pass

    def update(self, n: float = 1) -> None:
        pass

    def set_description_str(self, text: str, refresh: bool = True) -> None:
        pass
