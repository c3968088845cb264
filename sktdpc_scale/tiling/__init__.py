"""Working a tile at a time: the job, blocks of rows, the shuffle and its way back."""
