"""What columns are called in print, from the user's ``labels=``."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from ..._common.aliases import Column
from .prose import listed

# By column: a text, or a name and a unit. A column that the model lacks is no error, so that one
# mapping can serve all the models of a study.
ColumnLabels: TypeAlias = Mapping[Column, str | Sequence[str]] | None

_UNSPACED_UNITS = ("%", "°")  # these follow a number at once, unlike "°C"


class Naming:
    """The names and units of columns. A column without a label goes by its own name.

    Labels are printed as given. No unit is read out of a text, since in "Ozone (O3)" there is none,
    and no letter changes its case, since "pH" would not survive it.
    """

    def __init__(self, labels: ColumnLabels = None) -> None:
        if not isinstance(labels, Mapping | None):
            raise ValueError(
                'labels must be a dict by column, such as {"temp": "Temperature (°C)"}; '
                f"got {labels!r}."
            )
        self._labels = {str(key): _name_and_unit(key, own) for key, own in (labels or {}).items()}

    def __contains__(self, column: Column) -> bool:
        return str(column) in self._labels

    def name(self, column: Column) -> str:
        """Return the name alone, such as "temperature"."""
        return self._labels[str(column)][0] if column in self else str(column)

    def names(self, columns: Sequence[Column]) -> str:
        """Return several names, such as "area, year and month"."""
        return listed(map(self.name, columns))

    def unit(self, column: Column) -> str:
        """Return the unit, or "" if none was given."""
        return self._labels[str(column)][1] if column in self else ""

    def heading(self, column: Column) -> str:
        """Return the name with its unit, such as "temperature (°C)"."""
        name, unit = self.name(column), self.unit(column)
        return f"{name} ({unit})" if unit else name

    def amount(self, column: Column, number: str) -> str:
        """Return a number with the column's unit, such as "28 °C"."""
        unit = self.unit(column)
        return number + unit if unit in ("", *_UNSPACED_UNITS) else f"{number} {unit}"


def _name_and_unit(column: Column, label: object) -> tuple[str, str]:
    match label:
        case str():
            return label, ""
        case [str() as name, str() as unit]:
            return name, unit
    raise ValueError(
        f'The label of {column!r} must be a text, or a name and a unit such as ("temperature", '
        f'"°C"); got {label!r}.'
    )
