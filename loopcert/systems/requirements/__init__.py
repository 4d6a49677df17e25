"""What a user requires of a loop, and the circuits on which that is proved."""
