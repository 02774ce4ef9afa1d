"""The methods that solve a problem. Each knows capabilities, and never the names of terms."""
