"""The printed account of a fit."""

import html
import textwrap
from dataclasses import dataclass

import pandas as pd

from .._state import public


@public
@dataclass(repr=False, eq=False)
class Summary:
    """What ``summary()`` returns. It prints as text and renders in notebooks.

    Attributes
    ----------
    title : str
        The kind of model.
    facts : dict
        The family, the rows used and left out, theta or scale, AIC and convergence, as text.
    terms : DataFrame
        Each term's effective degrees of freedom, and the most that it could have.
    coefficients : DataFrame
        The intercept, slopes and factor levels on the link scale, with their intervals.
    warnings : list of str
        What to check before reporting the fit.
    """

    title: str
    facts: dict[str, str]
    terms: pd.DataFrame
    coefficients: pd.DataFrame
    warnings: list[str]

    def __repr__(self) -> str:
        width = max(map(len, self.facts))
        facts = [f"{name:<{width}}  {value}" for name, value in self.facts.items()]
        parts = ["\n".join([self.title, "=" * len(self.title), *facts])]
        if len(self.terms):
            parts.append(self.terms.to_string(float_format="{:.2f}".format))
        parts.append(self.coefficients.to_string(float_format="{:.4g}".format, max_rows=40))
        if self.warnings:
            notes = [
                textwrap.fill(note, 88, initial_indent="- ", subsequent_indent="  ")
                for note in self.warnings
            ]
            parts.append("\n".join(["Warnings", *notes]))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        facts = "".join(
            f'<tr><th style="text-align:left">{html.escape(name)}</th>'
            f'<td style="text-align:left">{html.escape(value)}</td></tr>'
            for name, value in self.facts.items()
        )
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.warnings)
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<h4>{html.escape(self.title)}</h4><table>{facts}</table>"
            + self.terms.to_html(float_format="{:.2f}".format)
            + self.coefficients.to_html(float_format="{:.4g}".format, max_rows=40)
            + (f"<h5>Warnings</h5><ul>{notes}</ul>" if notes else "")
            + "</div>"
        )
