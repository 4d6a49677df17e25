"""The plan of attempts with its budgets, and the way from a candidate to a checked certificate."""
