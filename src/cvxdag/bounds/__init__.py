"""Lower bounds on the optimum, and the evidence from which each can be rechecked."""
