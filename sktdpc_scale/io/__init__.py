"""The user's files: sources of rows, kept columns and outputs."""
