"""The `local` engine: a P with one block a node, for a proof that each node checks by itself."""
