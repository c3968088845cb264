"""Each point's neighbours, density and parent, and how they are stored."""
