"""`prove`: the search for a proof of requirements, or for a trajectory that breaks one."""
