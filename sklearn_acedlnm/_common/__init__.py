"""Small helpers that every layer uses.

`aliases` names types, `arguments` checks what users pass, and `docstrings` has the text that
docstrings share. `warn` points a warning at the user's line, and `collected_warnings` gathers those
of workers. `progress` and `threads` run jobs, and `linalg` has a few matrix functions.
"""

__all__ = [
    "aliases",
    "arguments",
    "collected_warnings",
    "docstrings",
    "linalg",
    "progress",
    "threads",
    "warn",
]
