"""Where a loop rests: the search, the choice among several, and what is wrong when there is none."""
