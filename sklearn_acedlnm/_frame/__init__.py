"""Reading what users pass: tables, times and the names of generated columns."""
