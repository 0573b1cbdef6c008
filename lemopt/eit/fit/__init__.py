"""The misfit of the readings, its priors, and time series."""
