"""Using a finished result: lazy views of it, and labels for new rows."""
