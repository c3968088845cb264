"""CSV and other text, and sheets that are read as text."""
