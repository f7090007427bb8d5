"""Private: simulation, closed forms, the optimiser and plots."""
