"""The `interior` and `sdp` engines, which solve the LMI as a semidefinite program."""
