"""The `network` engine: a P with one block a node, for a proof that the checker factorises."""
