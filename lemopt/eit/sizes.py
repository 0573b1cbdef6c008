"""How finely tanks are meshed. This loads without Firedrake."""

DISC_CELLS, PRISM_CELLS = 64, 14  # across the tank, by default
PRISM_FINENESS = 1.5  # times as many simulate a prism's data; twice would outlast the fit itself
