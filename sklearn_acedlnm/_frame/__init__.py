"""Reading what users pass. Each sub-package builds on those before it.

- `table` makes any table a pandas frame, and reads its columns as numbers or labels.
- `dates` reads times, however they are written.
- `grid` finds the regular steps on which the times lie, and gives each row its key.
- `exposure` gives terms what they read of each row: exposure histories, numbers and labels.
"""
