"""Local search, polishing and discretization. Nothing here is trusted: it only proposes."""
