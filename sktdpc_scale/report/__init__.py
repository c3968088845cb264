"""Plots and the HTML page. They read only the overview, so their cost does not grow with n."""
