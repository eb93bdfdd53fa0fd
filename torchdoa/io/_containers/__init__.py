"""Files of named arrays: NumPy, MAT, HDF5 and Octave's text."""
