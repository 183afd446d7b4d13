"""Opens estimators that were saved in older formats. Importing this registers the migrations."""

from . import format1, format2

__all__ = ["format1", "format2"]
