"""From the penalised minimiser to the reported graph."""
