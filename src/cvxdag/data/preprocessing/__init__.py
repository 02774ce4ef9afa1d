"""What is removed from the series before a fit, and the statistics that find it."""
