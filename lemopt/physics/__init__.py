"""A folder for each kind of problem. The modules beside them hold what several kinds share."""
