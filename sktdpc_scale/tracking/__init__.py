"""Ids that last from one result to the next."""
