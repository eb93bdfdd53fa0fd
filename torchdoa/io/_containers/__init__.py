"""Files of named arrays: NumPy, MAT and HDF5."""
