"""One file for each stage. Stages talk to each other only through the store."""
