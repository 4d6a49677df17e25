"""Messages between nodes, in one process or over MPI."""
