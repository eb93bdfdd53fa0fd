"""The greedy path of SlidingL0. Importing the folder or its constants does not load Numba."""
