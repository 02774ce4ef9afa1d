"""Any other convex terms that split by target."""
