"""What is written to disk.

`state` pickles estimators in a versioned format, in which `foreign` takes pandas' objects apart.
`checkpoint` keeps the finished jobs of a long study, which `fingerprint` tells from any other.
"""

__all__ = ["checkpoint", "fingerprint", "foreign", "state"]
